/** Preloaded into the command line and its engine, to play the world around them. */

const fs = require('node:fs');
const path = require('node:path');

const { QUANTLENS_REFUSALS: refusals, QUANTLENS_CTRL_C: trigger } = process.env;

// A virus scanner: the first tries to rename each file fail.
if (refusals) {
  const rename = fs.renameSync;
  const tries = new Map();
  fs.renameSync = (from, to) => {
    tries.set(from, (tries.get(from) ?? 0) + 1);
    if (tries.get(from) > Number(refusals)) return rename(from, to);
    fs.appendFileSync(path.join(process.env.QUANTLENS_CACHE, 'refused.txt'), `${to}\n`);
    throw Object.assign(new Error('EPERM: operation not permitted'), { code: 'EPERM', syscall: 'rename' });
  };
}

// A console: once the file appears, each process gets Ctrl+C. On Windows, Node has no way to send one.
if (trigger) {
  const timer = setInterval(() => {
    if (fs.existsSync(trigger) && process.emit('SIGINT')) clearInterval(timer);
  }, 10).unref();
}
