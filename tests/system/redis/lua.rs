//! The Lua API, beside that of Valkey.

use nmdb_tests::Daemon;
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::Redis;
use nmdb_tests::template::expand;

#[track_caller]
fn assert_alike(scripts: impl IntoIterator<Item = String>) {
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    let [mut ours, mut theirs] = [daemon.redis(), valkey.address].map(Redis::connect);
    scripts.into_iter().for_each(|script| assert_eq!(ours.eval(&script), theirs.eval(&script), "{script}"));
}

/// Fills `<value>` and `<scalar>` with Lua expressions.
fn drawn(template: &str, count: usize) -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(7);
    let fill = |name: &str, _: &mut fastrand::Rng| {
        match name {
        "value" => "{<scalar>|<scalar>|list(<scalar>, <scalar>)|map(<scalar>, list(<scalar>, map(1, <scalar>)))|list()}".into(),
        _ => r"{{|-}{0|1|31|33|127|128|255|256|32768|65536|2^31|2^32|2^53|0.5|0.1|1/3|1e-5|1e20}|true|'a'|'\0\200/'|('x'):rep({31|32|256})}".into(),
    }
    };
    let helpers = "local function list(...) return {...} end local function map(k, v) return {[k] = v} end";
    (0..count)
        .map(move |_| format!("{helpers} local result = list({}) return result", expand(template, &mut random, fill)))
}

#[test]
fn messagepack_and_json_are_written_and_read_as_in_valkey() {
    let templates = [
        "cmsgpack.pack(<value>, <value>)",
        "cmsgpack.pack(cmsgpack.unpack(cmsgpack.pack(<value>, <value>):sub(1, {-1|-1|-2})))",
        "cmsgpack.pack(cmsgpack.unpack_{one|limit}(cmsgpack.pack(7, 'a', <value>), {0|1|3|999}, {0|1}))",
        "cjson.encode(cjson.decode(cjson.encode(list(<value>))))",
        "(function(json) json.encode_number_precision({1|3|14}) return json.encode(list(<scalar>)) end)(cjson.new())",
    ];
    assert_alike(templates.into_iter().flat_map(|template| drawn(template, 200)));
}

#[test]
fn json_that_is_odd_or_wrong_gets_what_it_gets_in_valkey() {
    let texts = r#"[1,] [1 {"a"1} {1:2} {"a":1] tru nul [null,false] 01 -inf nan 0x10 +1 - 1e3 "\x" "\ud83d\ude00\u00e9" "\ud83d" "a 1,2 [[[]]]"#;
    let decoded = texts.split(' ').map(|text| {
        format!("local json = cjson.new() json.encode_invalid_numbers(true) local text = json.encode(json.decode([=[{text} ]=])) return text")
    });
    let settings = [
        "json.encode_sparse_array(true) result = json.encode {[20] = 1}",
        "result = json.encode {[20] = 1}",
        "json.encode_sparse_array(false, 0) result = json.encode {[12] = 1}",
        "result = {json.encode_invalid_numbers('null'), json.encode {1/0}}",
        "json.decode_invalid_numbers(false) result = json.decode '-inf'",
        "json.decode_max_depth(1) result = json.decode '[[]]'",
        "json.encode_max_depth(1) result = json.encode {{}}",
        "result = json.encode {[true] = 1}",
        "result = json.encode {type}",
        r#"result = json.decode '"\200"'"#,
    ];
    assert_alike(decoded.chain(settings.map(|code| format!("local json, result = cjson.new() {code} return result"))));
}

#[test]
fn structures_are_packed_and_unpacked_as_in_valkey() {
    let mut random = fastrand::Rng::with_seed(8);
    let fill = |_: &str, _: &mut fastrand::Rng| "{b|B|h|H|l|L|T|i|I|i3|I2|i7|f|d|x| |c2|s}".into();
    assert_alike((0..500).map(|_| {
        let format = expand("{^|=|}{!|!2|!3|||}<field><field>{<field>|Bc0}", &mut random, fill)
            .replace('=', "<")
            .replace('^', ">");
        let values = expand("{10|-200|70000}, {25|-1.5|2^40}, {12|2}, 'text'", &mut random, fill);
        format!(
            "local data = struct.pack('{format}', {values}) local all = {{struct.unpack('{format}', data)}} \
             return {{data, table.concat(all, ' '), pcall(struct.size, '{format}') and struct.size('{format}')}}"
        )
    }));
}

#[test]
fn errors_and_the_rest_of_the_api_are_those_of_valkey() {
    let scripts = [
        "return missing",
        "local a = 1\nb = a",
        "error('plain')",
        "error({err = 'MINE text'})",
        "error({})",
        "error()",
        "redis.call('nothing')",
        "redis.call('get')",
        "redis.call('multi')",
        "redis.call('select', 99)",
        "redis.sha1hex()",
        "redis.log(9, 'text')",
        "redis.set_repl(4)",
        "redis.setresp()",
        "redis.acl_check_cmd('nothing')",
        "for _ in pairs(nil) do end",
        "table.insert(nil, 1)",
        "return {redis.error_reply(1), redis.status_reply(), redis.pcall(), redis.acl_check_cmd('get', 'k')}",
        "return {select(2, pcall(redis.call, 'get')), select(2, xpcall(function() redis.call('get') end, type))}",
        "return {redis.REPL_ALL, redis.REPL_AOF, redis.REPL_REPLICA, redis.REPL_NONE, server == redis}",
        "local next = coroutine.wrap(function() coroutine.yield(redis.call('echo', 1)) return 2 end) return {next(), next()}",
        "return {loadstring('return ...')(4), type(loadstring('(')), type(os.clock()), collectgarbage('count') > 0}",
    ];
    assert_alike(scripts.map(String::from));
}

#[test]
fn no_function_fails_worse_than_with_an_error_on_thousands_of_arguments() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    for library in "_G bit cjson cmsgpack coroutine math redis string struct table".split(' ') {
        let script = format!(
            "local list, calls = {{}}, 0 for n = 1, 7999 do list[n] = tostring(n) end \
             for _, f in pairs({library}) do \
               if type(f) == 'function' then calls = calls + 1 pcall(f, unpack(list)) end \
             end return calls > 0"
        );
        let reply = redis.eval(&script);
        assert!(reply == "1" || reply.contains("was undone"), "{library}: {reply:.200}");
    }
}
