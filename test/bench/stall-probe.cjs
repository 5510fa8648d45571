/** Runs in the extension host, and writes down its longest stall until told to stop. */

const { existsSync, writeFileSync } = require('node:fs');
const { monitorEventLoopDelay } = require('node:perf_hooks');
const { setTimeout } = require('node:timers/promises');

async function until(file) {
  while (!existsSync(`${process.env.STALL_FILES}/${file}`)) await setTimeout(100);
}

exports.run = async () => {
  await until('start');
  const delay = monitorEventLoopDelay({ resolution: 5 });
  delay.enable();
  await until('stop');
  writeFileSync(`${process.env.STALL_FILES}/longest`, String(delay.max / 1e6));
};
