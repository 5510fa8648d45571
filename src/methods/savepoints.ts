/** What lets a job that was stopped go on from where it was. */

import type { RunControl } from '../model/stream';
import type { Curves } from '../protocol/pictures';
import { owning } from '../tensor/scope';
import type { Entries, Journal } from './journal';

/** Values are plain data, with tensors and quantized weights anywhere in it. */
export interface Savepoints {
  save(name: string, value: object): Promise<void>;
  /** What a run of the same job saved last. Its tensors are the caller's to free. */
  restore<Value>(name: string): Promise<Value | undefined>;
}

/** Long work, as its stages know it. */
export interface Job extends RunControl {
  journal: Journal;
  savepoints?: Savepoints;
  /** For work that an earlier run has done. */
  skip?: (work: number) => void;
  /** Shows a loss as it falls. */
  show?: (curve: Curves) => void;
}

/** The journal is saved with the value, so that a resumed job has the same record. */
export async function save({ savepoints, journal }: Job, name: string, value: object): Promise<void> {
  await savepoints?.save(name, { value, entries: journal.entries });
}

export async function restore<Value extends object>(
  { savepoints, journal }: Job,
  name: string,
  accepts: (value: Value) => boolean | Promise<boolean> = () => true,
): Promise<Value | undefined> {
  const saved = await savepoints?.restore<{ value: Value; entries: Entries }>(name);
  if (!saved) return undefined;
  if (!(await accepts(saved.value))) return void owning([saved.value])[Symbol.dispose]();
  journal.entries = saved.entries;
  return saved.value;
}

/** The result is the caller's to free. */
export async function onceOnly<Value extends object>(
  job: Job,
  name: string,
  work: () => Promise<Value>,
): Promise<Value> {
  const known = await restore<Value>(job, name);
  const value = known ?? (await work());
  if (!known) await save(job, name, value);
  return value;
}
