//! The rows of the commands on connections, channels and the server.

use super::flag::{
    ADMIN, FAST, IMMEDIATE, MAY_WRITE, NO_AUTH, NO_MULTI, NO_SCRIPT, PUBSUB, READ, SELECTS, WHILE_SUBSCRIBED,
};
use super::{ALL, Command, NONE, ONE, SECOND, family, row};
use crate::hub::channels::Family::{Channels, Patterns, Shards};
use crate::redis::acl::{commands as users, denials};
use crate::redis::{
    clients, config, connection, describe, info, keys, memory, monitor, pubsub, replication, saving, sentinel, slowlog,
    tracking,
};

const OPERATOR: u32 = ADMIN | NO_SCRIPT;
const SUBSCRIPTION: u32 = PUBSUB | NO_SCRIPT | WHILE_SUBSCRIBED;

const CLIENT: &[Command] = &[
    row("client|caching", 3, NO_SCRIPT, NONE, tracking::caching),
    row("client|capa", -3, NO_SCRIPT, NONE, connection::capa),
    row("client|getname", 2, NO_SCRIPT, NONE, connection::getname),
    row("client|getredir", 2, NO_SCRIPT, NONE, |cx, _| cx.out.integer(tracking::redirect_id(&cx.connection.card))),
    row("client|id", 2, NO_SCRIPT, NONE, |cx, _| cx.out.integer(cx.connection.card.id)),
    row("client|import-source", 3, NO_SCRIPT, NONE, connection::import_source),
    row("client|info", 2, NO_SCRIPT, NONE, clients::info),
    row("client|kill", -3, OPERATOR, NONE, clients::kill),
    row("client|list", -2, OPERATOR, NONE, clients::list),
    row("client|no-evict", 3, OPERATOR, NONE, |cx, words| connection::set_switch(cx, words, |it| &mut it.no_evict)),
    row("client|no-touch", 3, NO_SCRIPT, NONE, |cx, words| connection::set_switch(cx, words, |it| &mut it.no_touch)),
    row("client|pause", -3, OPERATOR, NONE, clients::pause),
    row("client|reply", 3, NO_SCRIPT | NO_MULTI, NONE, connection::reply),
    row("client|setinfo", 4, NO_SCRIPT, NONE, connection::setinfo),
    row("client|setname", 3, NO_SCRIPT, NONE, connection::setname),
    row("client|tracking", -3, NO_SCRIPT, NONE, tracking::tracking),
    row("client|trackinginfo", 2, NO_SCRIPT, NONE, tracking::info),
    row("client|unblock", -3, OPERATOR, NONE, clients::unblock),
    row("client|unpause", 2, OPERATOR, NONE, clients::unpause),
    row("client|help", 2, 0, NONE, describe::help),
];

const COMMAND: &[Command] = &[
    row("command|count", 2, 0, NONE, |cx, _| cx.out.integer(super::commands().count())),
    row("command|docs", -2, 0, NONE, describe::docs),
    row("command|getkeys", -3, 0, NONE, |cx, words| describe::getkeys(cx, words, false)),
    row("command|getkeysandflags", -3, 0, NONE, |cx, words| describe::getkeys(cx, words, true)),
    row("command|info", -2, 0, NONE, describe::info),
    row("command|list", -2, 0, NONE, describe::list),
    row("command|help", 2, 0, NONE, describe::help),
];

pub const CONNECTION: &[Command] = &[
    row("auth", -2, NO_AUTH | NO_SCRIPT | NO_MULTI | FAST, NONE, connection::auth),
    family("client", CLIENT),
    Command { subcommands: COMMAND, ..row("command", -1, 0, NONE, describe::info) },
    row("echo", 2, FAST, NONE, |cx, words| cx.out.bulk(words[1])),
    row("hello", -1, NO_AUTH | NO_SCRIPT | NO_MULTI | FAST, NONE, connection::hello),
    row("ping", -1, WHILE_SUBSCRIBED | FAST, NONE, connection::ping),
    row("quit", -1, NO_AUTH | NO_SCRIPT | IMMEDIATE | WHILE_SUBSCRIBED | FAST, NONE, connection::quit),
    row("readonly", 1, FAST, NONE, |cx, _| replication::allow_stale_reads(cx, true)),
    row("readwrite", 1, FAST, NONE, |cx, _| replication::allow_stale_reads(cx, false)),
    row("reset", 1, NO_AUTH | NO_SCRIPT | IMMEDIATE | WHILE_SUBSCRIBED | FAST, NONE, connection::reset),
    row("select", 2, FAST | SELECTS, NONE, keys::select),
];

const PUBSUB_FAMILY: &[Command] = &[
    row("pubsub|channels", -2, PUBSUB, NONE, |cx, words| pubsub::channels(cx, words, Channels)),
    row("pubsub|numpat", 2, PUBSUB, NONE, pubsub::numpat),
    row("pubsub|numsub", -2, PUBSUB, NONE, |cx, words| pubsub::numsub(cx, words, Channels)),
    row("pubsub|shardchannels", -2, PUBSUB, NONE, |cx, words| pubsub::channels(cx, words, Shards)),
    row("pubsub|shardnumsub", -2, PUBSUB, NONE, |cx, words| pubsub::numsub(cx, words, Shards)),
    row("pubsub|help", 2, 0, NONE, describe::help),
];

/// A sharded channel is described as a key, since clients route by it.
pub const CHANNELS: &[Command] = &[
    row("psubscribe", -2, SUBSCRIPTION, NONE, |cx, words| pubsub::subscribe(cx, words, Patterns)),
    row("publish", 3, PUBSUB | MAY_WRITE | FAST, NONE, |cx, words| pubsub::publish(cx, words, Channels)),
    family("pubsub", PUBSUB_FAMILY),
    row("punsubscribe", -1, SUBSCRIPTION, NONE, |cx, words| pubsub::unsubscribe(cx, words, Patterns)),
    row("spublish", 3, PUBSUB | MAY_WRITE | FAST, ONE, |cx, words| pubsub::publish(cx, words, Shards)),
    row("ssubscribe", -2, SUBSCRIPTION, ALL, |cx, words| pubsub::subscribe(cx, words, Shards)),
    row("subscribe", -2, SUBSCRIPTION, NONE, |cx, words| pubsub::subscribe(cx, words, Channels)),
    row("sunsubscribe", -1, SUBSCRIPTION, ALL, |cx, words| pubsub::unsubscribe(cx, words, Shards)),
    row("unsubscribe", -1, SUBSCRIPTION, NONE, |cx, words| pubsub::unsubscribe(cx, words, Channels)),
];

const ACL: &[Command] = &[
    row("acl|cat", -2, NO_SCRIPT, NONE, users::cat),
    row("acl|deluser", -3, OPERATOR, NONE, users::deluser),
    row("acl|dryrun", -4, OPERATOR, NONE, users::dryrun),
    row("acl|genpass", -2, NO_SCRIPT, NONE, users::genpass),
    row("acl|getuser", 3, OPERATOR, NONE, users::getuser),
    row("acl|list", 2, OPERATOR, NONE, users::list),
    row("acl|load", 2, OPERATOR, NONE, users::load),
    row("acl|log", -2, OPERATOR, NONE, denials::log),
    row("acl|save", 2, OPERATOR, NONE, |cx, _| cx.out.ok()),
    row("acl|setuser", -3, OPERATOR, NONE, users::setuser),
    row("acl|users", 2, OPERATOR, NONE, users::users),
    row("acl|whoami", 2, NO_SCRIPT, NONE, |cx, _| cx.out.bulk(&**cx.connection.card.user.borrow())),
    row("acl|help", 2, 0, NONE, describe::help),
];

const COMMANDLOG: &[Command] = &[
    row("commandlog|get", 4, ADMIN, NONE, |cx, words| slowlog::of_commandlog(cx, words, slowlog::get)),
    row("commandlog|len", 3, ADMIN, NONE, |cx, words| slowlog::of_commandlog(cx, words, slowlog::len)),
    row("commandlog|reset", 3, ADMIN, NONE, |cx, words| slowlog::of_commandlog(cx, words, slowlog::reset)),
    row("commandlog|help", 2, 0, NONE, describe::help),
];

const CONFIG: &[Command] = &[
    row("config|get", -3, OPERATOR, NONE, config::get),
    row("config|resetstat", 2, OPERATOR, NONE, config::resetstat),
    row("config|rewrite", 2, OPERATOR, NONE, config::rewrite),
    row("config|set", -4, OPERATOR, NONE, config::set),
    row("config|help", 2, 0, NONE, describe::help),
];

const LATENCY: &[Command] = &[
    row("latency|doctor", 2, OPERATOR, NONE, slowlog::doctor),
    row("latency|graph", 3, OPERATOR, NONE, slowlog::graph),
    row("latency|histogram", -2, OPERATOR, NONE, slowlog::histogram),
    row("latency|history", 3, OPERATOR, NONE, slowlog::history),
    row("latency|latest", 2, OPERATOR, NONE, slowlog::latest),
    row("latency|reset", -2, OPERATOR, NONE, slowlog::reset_spikes),
    row("latency|help", 2, 0, NONE, describe::help),
];

const MEMORY: &[Command] = &[
    row("memory|doctor", 2, 0, NONE, memory::advise),
    row("memory|malloc-stats", 2, 0, NONE, memory::advise),
    row("memory|purge", 2, 0, NONE, |cx, _| cx.out.ok()),
    row("memory|stats", 2, 0, NONE, memory::stats),
    row("memory|usage", -3, READ, SECOND, memory::usage),
    row("memory|help", 2, 0, NONE, describe::help),
];

const MODULE: &[Command] =
    &[row("module|list", 2, OPERATOR, NONE, |cx, _| cx.out.array(0)), row("module|help", 2, 0, NONE, describe::help)];

const SENTINEL: &[Command] = &[
    row("sentinel|get-master-addr-by-name", 3, NO_SCRIPT, NONE, sentinel::address),
    row("sentinel|get-primary-addr-by-name", 3, NO_SCRIPT, NONE, sentinel::address),
    row("sentinel|master", 3, NO_SCRIPT, NONE, sentinel::one),
    row("sentinel|masters", 2, NO_SCRIPT, NONE, sentinel::all),
    row("sentinel|myid", 2, NO_SCRIPT, NONE, sentinel::myid),
    row("sentinel|primaries", 2, NO_SCRIPT, NONE, sentinel::all),
    row("sentinel|primary", 3, NO_SCRIPT, NONE, sentinel::one),
    row("sentinel|replicas", 3, NO_SCRIPT, NONE, sentinel::others),
    row("sentinel|sentinels", 3, NO_SCRIPT, NONE, sentinel::others),
    row("sentinel|slaves", 3, NO_SCRIPT, NONE, sentinel::others),
    row("sentinel|help", 2, 0, NONE, describe::help),
];

const SLOWLOG: &[Command] = &[
    row("slowlog|get", -2, ADMIN, NONE, slowlog::get),
    row("slowlog|len", 2, ADMIN, NONE, slowlog::len),
    row("slowlog|reset", 2, ADMIN, NONE, slowlog::reset),
    row("slowlog|help", 2, 0, NONE, describe::help),
];

pub const SERVER: &[Command] = &[
    family("acl", ACL),
    row("bgrewriteaof", 1, OPERATOR, NONE, saving::bgrewriteaof),
    row("bgsave", -1, OPERATOR, NONE, saving::bgsave),
    family("commandlog", COMMANDLOG),
    family("config", CONFIG),
    row("info", -1, 0, NONE, info::info),
    row("lastsave", 1, FAST, NONE, |cx, _| cx.out.integer(cx.view.synced_at_s())),
    family("latency", LATENCY),
    row("lolwut", -1, READ | FAST, NONE, info::lolwut),
    family("memory", MEMORY),
    family("module", MODULE),
    row("monitor", 1, OPERATOR, NONE, monitor::monitor),
    row("role", 1, NO_SCRIPT | FAST, NONE, replication::role),
    row("save", 1, OPERATOR | NO_MULTI, NONE, saving::save),
    family("sentinel", SENTINEL),
    family("slowlog", SLOWLOG),
    row("time", 1, FAST, NONE, info::time),
    row("wait", 3, 0, NONE, replication::wait),
    row("waitaof", 4, 0, NONE, saving::waitaof),
];
