/** Writes down the longest stall of its process, between the files "start" and "stop". */

const { existsSync, writeFileSync } = require('node:fs');
const { setTimeout } = require('node:timers/promises');

const inFolder = (name) => `${process.env.STALL_FILES}/${name}`;

async function until(name) {
  while (!existsSync(inFolder(name))) await setTimeout(100);
}

/** A stall is the gap between two ticks; the host is busy for only a part of it, and waits for a core in the rest. */
async function watch(output) {
  await until('start');
  const longest = { stall: 0, busy: 0 };
  let [ticked, active] = [performance.now(), performance.eventLoopUtilization().active];
  const ticker = setInterval(() => {
    longest.stall = Math.max(longest.stall, -ticked + (ticked = performance.now()));
    longest.busy = Math.max(longest.busy, -active + (active = performance.eventLoopUtilization().active));
  }, 5);
  await until('stop');
  clearInterval(ticker);
  writeFileSync(inFolder(output), JSON.stringify(longest));
}

exports.run = () => watch('host');
if (require.main === module) void watch('idle');
