// Two BullMQ workers do plain, delayed, retried and joined jobs: REDIS_URL=... node bullmq_jobs.js
"use strict";

const assert = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

const connection = { url: process.env.REDIS_URL };

/** @param {import("bullmq").Job} job */
async function work(job) {
  if (job.name === "total") return Object.values(await job.getChildrenValues()).reduce((sum, it) => sum + it);
  if (job.name === "stubborn" && job.attemptsMade < 2) throw new Error("not yet");
  await job.updateProgress(50);
  return job.data.number ** 2;
}

async function main() {
  const [queue, events, flows] = [new Queue("q", { connection }), new QueueEvents("q", { connection }), new FlowProducer({ connection })];
  const workers = ["a", "b"].map((name) => new Worker("q", work, { connection, name, concurrency: 4 }));
  await Promise.all([events, ...workers].map((part) => part.waitUntilReady()));
  const began = Date.now();
  const children = Array.from({ length: 50 }, (_, number) => ({ name: "square", queueName: "q", data: { number } }));
  const jobs = [
    await queue.add("square", { number: 9 }, { delay: 500, priority: 3 }),
    await queue.add("stubborn", { number: 2 }, { attempts: 3, backoff: { type: "fixed", delay: 50 } }),
    (await flows.add({ name: "total", queueName: "q", children })).job,
  ];
  assert.deepEqual(await Promise.all(jobs.map((job) => job.waitUntilFinished(events, 60000))), [81, 4, 40425]);
  assert.ok(Date.now() - began >= 500);
  await assert.rejects((await queue.add("stubborn", {})).waitUntilFinished(events, 60000), /not yet/);

  // What a dashboard asks.
  assert.deepEqual(await queue.getJobCounts("completed", "failed", "waiting"), { completed: 53, failed: 1, waiting: 0 });
  assert.equal((await queue.getWorkers()).length, 2);
  assert.equal((await queue.getJobs(["completed"], 0, 9)).length, 10);
  assert.equal((await queue.clean(0, 100, "failed")).length, 1);
  await Promise.all(workers.map((worker) => worker.close()));
  await queue.obliterate();
  await Promise.all([queue, events, flows].map((part) => part.close()));
}

main();
