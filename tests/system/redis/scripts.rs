//! Lua scripts: their libraries, their sandbox and their limits.

use nmdb_tests::Daemon;
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::Redis;
use nmdb_tests::template::expand;

use crate::buckets::uncached;

#[test]
fn the_libraries_compute_what_those_of_valkey_do() {
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let [mut ours, mut theirs] = [daemon.redis(), valkey.address].map(Redis::connect);
    for script in [
        r#"return cjson.encode({1, 2.5, 'a/"\n', {k = {}}, true, cjson.null})"#,
        r#"local t = cjson.decode('{"a":[1,null,"x"]}') return {#t.a, t.a[3], t.a[2] == cjson.null}"#,
        "return {bit.band(12, 10), bit.bxor(1, 2, 4), bit.lshift(1, 31), bit.rshift(-1, 28), bit.tohex(255, -4)}",
        "local t = {3, 1, 2} table.sort(t) table.insert(t, 1, 9) table.insert(t, 7) return {unpack(t, 2)}",
        "return {redis.sha1hex('a'), ('ab'):rep(2), redis.status_reply('FINE'), redis.error_reply('bad')}",
        "return {select(2, pcall(error, {7})), xpcall(function() error({8}) end, function(e) return e[1] end)}",
        "return {('a b'):gsub('%w', {a = 1}), ('a b'):gsub('%w', string.upper, 1), ('a.b'):find('.', 1, true)}",
    ] {
        assert_eq!(ours.eval(script), theirs.eval(script), "{script}");
    }
    let search = "local text, pattern, all = ARGV[1], ARGV[2], {} \
                  for found in text:gmatch(pattern) do all[#all + 1] = found end \
                  return {all, {text:find(pattern, 2)}, {text:match(pattern)}, {text:gsub(pattern, '[%0%1%%]')}}";
    let mut random = fastrand::Rng::with_seed(4);
    let fill = |name: &str, _: &mut fastrand::Rng| match name {
        "item" => "{{a|b|.|%d|%A|[ab]|[^a-b%d]|%(}{*|+|-|?|||}|%b()|%f[%a]|()}".into(),
        _ => "{a|a|b|1|(|)| |}".into(),
    };
    for _ in 0..1000 {
        let text = expand(&"<byte>".repeat(9), &mut random, fill);
        let pattern = expand("{^|||}{<item>|(<item>)|(.<item>)%1}{<item>|(<item><item>)|}{$|||}", &mut random, fill);
        let words = ["EVAL", search, "0", &text, &pattern];
        assert_eq!(ours.call(&words), theirs.call(&words), "{pattern} in {text:?}");
    }
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    for name in "io debug package require dofile loadfile print getfenv setfenv newproxy".split(' ') {
        assert!(redis.eval(&format!("return {name}")).contains("nonexistent global"), "{name}");
    }
    for script in [
        "x = 1",
        "redis.call = 1",
        "string.rep = 1",
        "rawset(_G, 'x', 1)",
        "table.insert(math, 1)",
        "getmetatable('').__index = 1",
        "getmetatable(_G).__index = 1",
        "setmetatable(_G, {})",
        "loadstring('x = 1')()",
        "select(2, pairs(cjson)).encode = 1",
    ] {
        assert!(redis.eval(script).contains("readonly table"), "{script}");
    }
    assert_eq!(
        redis.eval("local names = {} for name in pairs(os) do names[#names + 1] = name end return names"),
        "[clock]"
    );
    assert_eq!(redis.eval("return type(loadstring(string.dump(function() end)))"), "nil");
    assert_eq!(redis.eval("return cjson.encode_max_depth(1)"), "1");
    assert_eq!(redis.eval("return cjson.encode {{1}}"), "[[1]]");
    assert!(redis.eval("\x1bLuaQ").contains("Error compiling script"));
    assert!(redis.eval("redis.call('eval', 'return 1', 0)").contains("not allowed from script"));
    assert!(redis.eval("#!lua flags=no-writes\nredis.call('del', 'k')").contains("read-only scripts"));
}

#[test]
fn a_script_that_exceeds_a_limit_fails_and_the_daemon_goes_on() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    for (script, cause) in [
        ("redis.call('set', 'k', 1) while true do pcall(function() while true do end end) end", "was undone"),
        ("redis.call('set', 'k', 1) return ('a'):rep(99):find(('a*'):rep(50) .. 'b')", "was undone"),
        ("while true do coroutine.resume(coroutine.create(function() while true do end end)) end", "was undone"),
        (
            "local function f(n) if n > 0 then coroutine.wrap(f)(n - 1) coroutine.wrap(f)(n - 1) end end f(60)",
            "was undone",
        ),
        (r"return cmsgpack.unpack(('\145'):rep(9999))", "nests more than"),
        (r"return cmsgpack.unpack(('\1'):rep(9999))", "too many return values"),
        (r"return cmsgpack.unpack('\221\255\255\255\255')", "Missing bytes"),
        ("cjson.decode_max_depth(2^30) return cjson.decode(('['):rep(99999))", "too many nested"),
        ("return struct.unpack(('b'):rep(9999), ('x'):rep(9999))", "too many results"),
        ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        ("return ('x'):rep(2^40)", "not enough memory"),
        ("local half = ('x'):rep(2^24) return half .. half .. half .. half", "not enough memory"),
        ("return ('a'):rep(9999):find(('a?'):rep(9999))", "pattern too complex"),
        ("return unpack({}, 0, 2^31 - 1)", "too many results"),
        ("table.insert({}, -2^31, 1)", "out of bounds"),
        ("local function deeper() return 1 + deeper() end deeper()", "stack overflow"),
        ("local function deeper() return ('a'):gsub('a', deeper) end deeper()", "stack overflow"),
    ] {
        let reply = redis.eval(script);
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{script}: {reply:.200}");
        assert_eq!(redis.eval("return redis.call('exists', 'k')"), "0");
    }
    let endless = format!("{}-ERR reached lua stack limit{}", "[".repeat(100), "]".repeat(100));
    assert_eq!(redis.eval("local t = {} t[1] = t return t"), endless);
}

#[test]
fn a_script_that_waits_for_the_store_takes_effect_once_even_under_pcall() {
    let daemon = Daemon::builder().config(uncached("redis")).start();
    let mut redis = Redis::connect(daemon.redis());
    redis.eval("for n = 1, 100 do redis.call('set', n, 1) end");
    let script = "local sum = 0 redis.call('incr', 'runs') \
                  for _ = 1, 10 do sum = sum + select(2, pcall(redis.call, 'get', math.random(100))) end return sum";
    assert_eq!([redis.eval(script), redis.ask("GET runs")], ["10", "1"]);
    assert!(daemon.status()["counters"]["db_hits"].as_u64() > Some(1));
}

#[test]
fn cached_scripts_keep_to_their_part_of_the_memory_and_a_bad_one_displaces_none() {
    let daemon = Daemon::builder().redis().args(["--memory", "16M"]).start();
    let mut redis = Redis::connect(daemon.redis());
    let padded = |code: &str| format!("{code} --{}", "-".repeat(100_000));
    let mut load = |code: &str| redis.call(&["SCRIPT", "LOAD", &padded(code)]).to_string();
    let digests = ["return 1", "return 2", "return 3"].map(&mut load).join(" ");
    assert!(load("return return").contains("Error compiling script"));
    assert_eq!(redis.ask(&format!("SCRIPT EXISTS {digests}")), "[0 1 1]");
    assert_eq!(redis.eval(&format!("return 4 --{}", "-".repeat(1 << 20))), "4");
}

#[test]
fn first_lines_numbers_and_replies_mean_what_they_do_in_valkey() {
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let [mut ours, mut theirs] = [daemon.redis(), valkey.address].map(Redis::connect);
    let first_lines = [
        "lua flags=no-write",
        "lua flags=allow-oom,",
        "lua no-writes",
        "lua flags=",
        "lua  flags=allow-oom,allow-stale flags=no-cluster,allow-cross-slot-keys\r",
        "LUA",
        "js",
        " lua",
    ];
    let mut scripts = first_lines.map(|line| format!("#!{line}\nreturn redis.call('incr', 'writes')")).to_vec();
    scripts.push("#!lua".into());
    let numbers = "1e-7 1e-6 -1.5e-7 0.00012345 1234.5678901 12345.6789012 0.1 1/3 -0.0 1e15 2^53 2^62 2^63 -2^63 1e19 \
                   12345678901234e7 1e21 1e100 5e-324 1/0 -1/0";
    scripts.extend(numbers.split(' ').map(|it| format!("return {{redis.call('echo', {it}), {{double = {it}}}}}")));
    scripts.extend(
        [
            r"{big_number = '12345678901234567890123\n4'}",
            "{big_number = 1}",
            "{double = '1'}",
            "{verbatim_string = {format = 'mkd', string = 'a'}}",
            "{verbatim_string = {format = 'c', string = ''}}",
            "{verbatim_string = {format = 'longer', string = 'a'}}",
            "{verbatim_string = {string = 'a'}}",
        ]
        .map(|reply| format!("return {reply}")),
    );
    for version in ["2", "3"] {
        [&mut ours, &mut theirs].into_iter().for_each(|redis| _ = redis.call(&["HELLO", version]));
        for script in &scripts {
            assert_eq!(ours.call(&["EVAL", script, "0"]), theirs.call(&["EVAL", script, "0"]), "{script}");
        }
    }
}

#[test]
fn a_call_takes_as_many_values_as_in_valkey_however_many_scripts_are_cached() {
    const SCRIPTS: usize = 8100;
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let [mut ours, mut theirs] = [daemon.redis(), valkey.address].map(Redis::connect);
    for script in (0..SCRIPTS).map(|index| format!("--{index}")) {
        assert_eq!(ours.eval(&script), "nil");
    }
    for use_of_list in [
        "#{unpack(list)}",
        "#{unpack(list, 3, #list)}",
        "#redis.call('mget', unpack(list))",
        "#select(2, pcall(redis.pcall, 'mget', unpack(list)))",
        "select('#', pcall(unpack, list))",
        "select('#', xpcall(function() return unpack(list) end, error))",
    ] {
        let script = format!("local list = {{}} for n = 1, 7999 do list[n] = 'key' .. n end return {use_of_list}");
        assert_eq!(ours.eval(&script), theirs.eval(&script), "{use_of_list}");
    }
    let repeated = "local text, list = ('x'):rep(2^22), {} for n = 1, 7000 do list[n] = text end";
    assert!(ours.eval(&format!("{repeated} redis.call('del', unpack(list))")).contains("not enough memory"));
}
