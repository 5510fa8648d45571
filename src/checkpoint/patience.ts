/** On Windows a virus scanner or an indexer opens each new file, and meanwhile it cannot be renamed or removed. */

import { errorCode } from './files';

const HELD = ['EPERM', 'EACCES', 'EBUSY'];

/** A scanner reads a whole file, and ours are large. */
const PATIENCE_MS = 30_000;
const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 1000;

export const isHeld = (error: unknown): boolean => HELD.includes(errorCode(error) ?? '');

/**
 * Repeats a step while another program seems to hold its file. Other systems do so too, for the sake of disks
 * that Windows serves. The thread sleeps between tries, so that nothing comes between two steps.
 */
export function patiently(step: () => void): void {
  let waited = 0;
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    try {
      return step();
    } catch (error) {
      if (!isHeld(error) || waited >= PATIENCE_MS) throw error;
    }
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pause);
    waited += pause;
  }
}
