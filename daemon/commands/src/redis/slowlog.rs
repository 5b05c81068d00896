//! `SLOWLOG` and `LATENCY`. A command's time is that for which it held the event loop, without any wait for the disk.

use std::time::Duration;

use nmdb_transport::wire::resp::Part;

use super::connection::later;
use super::context::{Context, Outcome, Words, bad_subcommand, complaint, error, shown};
use super::monitor::redacted;
use super::table::{Command, flag};
use super::words::{is, parse_integer};
use crate::hub::slow::{SlowCommand, shortened};

#[cold]
pub fn note(cx: &mut Context, command: &Command, words: Words, time: Duration) {
    let (settings, card, unix_s) = (&cx.connection.hub.settings, &cx.connection.card, cx.view.now_ms() / 1000);
    let (mut log, micros) = (cx.connection.hub.slow.borrow_mut(), time.as_micros() as u64);
    // A transaction's commands are entered one by one.
    if u64::try_from(settings.slow_micros.get()).is_ok_and(|least| micros >= least) && command.name != "exec" {
        let (address, client_name) = (card.address(), card.names.borrow().client.clone());
        let entry =
            SlowCommand { id: 0, unix_s, micros, words: shortened(&redacted(command, words)), address, client_name };
        log.add(entry, settings.slow_length_max.get() as usize);
    }
    if (1..=micros as i64 / 1000).contains(&settings.spike_ms.get()) {
        log.add_spike(if command.has(flag::FAST) { "fast-command" } else { "command" }, unix_s, micros / 1000);
    }
}

/// `COMMANDLOG` names the log in its last word. Only that of slow commands is kept.
pub fn of_commandlog(cx: &mut Context, words: Words, run: fn(&mut Context, Words) -> Outcome) -> Outcome {
    match words.split_last() {
        Some((name, rest)) if is(name, "slow") => run(cx, rest),
        _ => Err(error("ERR type should be slow; nmdb keeps no log of large requests or replies")),
    }
}

pub fn get(cx: &mut Context, words: Words) -> Outcome {
    let most = match words[2..] {
        [] => 10,
        [count] => parse_integer(count)
            .filter(|&it| it >= -1)
            .ok_or(error("ERR count should be greater than or equal to -1"))?,
        _ => return Err(bad_subcommand(words)),
    };
    let log = cx.connection.hub.slow.borrow();
    let entries = log.commands.iter().take(most.try_into().unwrap_or(usize::MAX));
    cx.out.array(entries.len())?;
    for SlowCommand { id, unix_s, micros, words, address, client_name } in entries {
        cx.out.array(6)?;
        [id, unix_s, micros].into_iter().try_for_each(|&number| cx.out.integer(number))?;
        cx.out.bulks(words).and(cx.out.bulk(address)).and(cx.out.bulk(client_name))?;
    }
    Ok(())
}

pub fn len(cx: &mut Context, _: Words) -> Outcome {
    cx.out.integer(cx.connection.hub.slow.borrow().commands.len())
}

pub fn reset(cx: &mut Context, _: Words) -> Outcome {
    cx.connection.hub.slow.borrow_mut().commands.clear();
    cx.out.ok()
}

pub fn latest(cx: &mut Context, _: Words) -> Outcome {
    let log = cx.connection.hub.slow.borrow();
    cx.out.array(log.spikes.len())?;
    log.spikes.iter().try_for_each(|(event, spikes)| {
        let (unix_s, ms) = spikes.recent.back().copied().unwrap_or_default();
        cx.out.array(6).and(cx.out.bulk(event))?;
        [unix_s, ms, spikes.worst_ms, spikes.total_ms, spikes.count].into_iter().try_for_each(|it| cx.out.integer(it))
    })
}

fn recent(cx: &Context, event: &[u8]) -> Vec<(u64, u64)> {
    cx.connection.hub.slow.borrow().spikes.get(&*shown(event)).map(|it| it.recent.clone().into()).unwrap_or_default()
}

pub fn history(cx: &mut Context, words: Words) -> Outcome {
    let recent = recent(cx, words[2]);
    cx.out.array(recent.len())?;
    recent.into_iter().try_for_each(|(unix_s, ms)| cx.out.integers(&[unix_s as i64, ms as i64]))
}

pub fn graph(cx: &mut Context, words: Words) -> Outcome {
    const WIDTH: u64 = 60;
    let (recent, event, now_s) = (recent(cx, words[2]), shown(words[2]), cx.view.now_ms() / 1000);
    let times = recent.iter().map(|(_, ms)| *ms);
    let (Some(low), Some(high)) = (times.clone().min(), times.max()) else {
        return Err(complaint(format_args!("No samples available for event '{event}'")));
    };
    let bar = |(at, ms): &(u64, u64)| {
        format!(
            "{:>6}s ago {ms:>6} ms {}\n",
            now_s.saturating_sub(*at),
            "#".repeat((ms * WIDTH).div_ceil(high) as usize)
        )
    };
    let text = format!("{event} - high {high} ms, low {low} ms\n{}", recent.iter().map(bar).collect::<String>());
    cx.out.part(Part::Text(text.as_bytes()))
}

pub fn reset_spikes(cx: &mut Context, words: Words) -> Outcome {
    let is_named = |event: &&str| words.len() == 2 || words[2..].contains(&event.as_bytes());
    let events: Vec<_> = cx.connection.hub.slow.borrow().spikes.keys().copied().filter(is_named).collect();
    cx.out.integer(events.len())?;
    later(cx, move |connection| connection.hub.slow.borrow_mut().spikes.retain(|event, _| !events.contains(event)));
    Ok(())
}

pub fn doctor(cx: &mut Context, _: Words) -> Outcome {
    let (hub, mut text) = (&cx.connection.hub, String::new());
    for (event, spikes) in &hub.slow.borrow().spikes {
        text += &format!(
            "{event}: {} spikes, the worst of {} ms. SLOWLOG GET names the commands.\n",
            spikes.count, spikes.worst_ms
        );
    }
    text += match (hub.settings.spike_ms.get(), text.is_empty()) {
        (0, _) => "Spikes are not being recorded. CONFIG SET latency-monitor-threshold MILLISECONDS starts that.\n",
        (_, true) => "No command has passed the threshold.\n",
        _ => "",
    };
    text += "`nmdb-cli doctor` looks at the disk, the memory and the mirrors.\n";
    cx.out.part(Part::Text(text.as_bytes()))
}

pub fn histogram(cx: &mut Context, words: Words) -> Outcome {
    let is_named = |name: &str| {
        words[2..].iter().any(|word| is(word, name) || name.split('|').next().is_some_and(|it| is(word, it)))
    };
    let mut tallies = cx.connection.hub.tallies();
    tallies.retain(|name, tally| tally.calls > 0 && (words.len() == 2 || is_named(name)));
    cx.out.part(Part::Map(tallies.len()))?;
    for (name, tally) in tallies {
        cx.out.bulk(name).and(cx.out.part(Part::Map(2))).and(cx.out.bulk("calls")).and(cx.out.integer(tally.calls))?;
        let (steps, mut sum) = (tally.by_time.iter().enumerate().filter(|(_, count)| **count > 0), 0);
        cx.out.bulk("histogram_usec").and(cx.out.part(Part::Map(steps.clone().count())))?;
        for (step, count) in steps {
            sum += count;
            cx.out.integer(1u64 << step).and(cx.out.integer(sum))?;
        }
    }
    Ok(())
}
