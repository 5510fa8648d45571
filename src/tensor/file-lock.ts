/** Here because only this room calls the addon, and Node cannot lock a file. */

import { addon } from './addon';

/** A lock ends with its process at the latest, so none is ever stale. Some network file systems have none. */
export function tryLock(file: string): Disposable | 'taken' | 'unsupported' {
  const native = addon();
  try {
    const lock = native.tryLock(file);
    return lock ? { [Symbol.dispose]: () => lock.release() } : 'taken';
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'GenericFailure') return 'unsupported';
    throw error;
  }
}
