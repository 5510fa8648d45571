/** Saves what sequential calibration has done, and brings it back for a run of the same jobs. */

import { randomUUID } from 'node:crypto';

import { range } from 'd3-array';

import { itemAt } from '../../protocol/lists';
import { owning } from '../../tensor/scope';
import type { Entries } from '../journal';
import type { Calibration, Finished } from './quantizer';
import type { ActivationPair } from './rounding-stats';

export type Accept = (member: number, finished: ReadonlyMap<string, Finished>) => Promise<void>;

/** How far one job has come. Its pieces lie among its own savepoints, each marked with the run that made it. */
interface Tally {
  run: string;
  pieces: number;
  entries: Entries;
}

interface Piece {
  run: string;
  finished: Map<string, Finished>;
}

export interface Reached {
  depth: number;
  /** For each job. */
  streams: ActivationPair[][];
}

/** One savepoint of the first job, so that the jobs are never at different depths. They share the original's stream. */
interface Saved extends Reached {
  tallies: Tally[];
}

export class Resumption {
  private tallies: Omit<Tally, 'entries'>[];

  constructor(
    private readonly jobs: readonly Calibration[],
    private readonly accept: Accept,
  ) {
    this.tallies = jobs.map(() => ({ run: randomUUID(), pieces: 0 }));
  }

  async handOver(member: number, finished: Map<string, Finished>): Promise<void> {
    if (finished.size === 0) return;
    const tally = itemAt(this.tallies, member);
    const piece: Piece = { run: tally.run, finished };
    await itemAt(this.jobs, member).savepoints?.save(`weights ${tally.pieces++}`, piece);
    await this.accept(member, finished);
  }

  async save({ depth, streams }: Reached): Promise<void> {
    const saved: Saved = {
      depth,
      streams: streams.map((pairs, member) =>
        member ? pairs.map(({ quantized }) => ({ quantized })) : pairs,
      ),
      tallies: this.jobs.map((_, member) => this.tallyOf(member)),
    };
    await itemAt(this.jobs, 0).savepoints?.save('sequential', saved);
  }

  /** From here on each job can be replayed without the others, which may have been written by then. */
  async finish(): Promise<void> {
    for (const [member, { savepoints }] of this.jobs.entries())
      await savepoints?.save('calibrated', this.tallyOf(member));
  }

  async replayIfFinished(): Promise<boolean> {
    const tallies: Tally[] = [];
    for (const { savepoints } of this.jobs) {
      const tally = await savepoints?.restore<Tally>('calibrated');
      if (tally) tallies.push(tally);
    }
    return this.replay(tallies);
  }

  /** The streams are the caller's to free. */
  async resume(): Promise<Reached | undefined> {
    const saved = await itemAt(this.jobs, 0).savepoints?.restore<Saved>('sequential');
    if (!saved) return undefined;
    using streams = owning(saved.streams);
    if (!(await this.replay(saved.tallies))) return undefined;
    const originals = itemAt(streams, 0).map(({ original }) => original);
    for (const pairs of streams.slice(1))
      pairs.forEach((pair, index) => (pair.original = originals[index]?.share()));
    return { depth: saved.depth, streams: streams.splice(0) };
  }

  private tallyOf(member: number): Tally {
    return { ...itemAt(this.tallies, member), entries: itemAt(this.jobs, member).journal.entries };
  }

  /** Nothing is handed on until every piece is known to be there. */
  private async replay(tallies: Tally[]): Promise<boolean> {
    if (tallies.length !== this.jobs.length || !(await this.readPieces(tallies))) return false;
    await this.readPieces(tallies, this.accept);
    this.tallies = tallies;
    this.jobs.forEach(({ journal }, member) => (journal.entries = itemAt(tallies, member).entries));
    return true;
  }

  private async readPieces(tallies: readonly Tally[], use?: Accept): Promise<boolean> {
    for (const [member, { run, pieces }] of tallies.entries()) {
      for (const index of range(pieces)) {
        const piece = await itemAt(this.jobs, member).savepoints?.restore<Piece>(`weights ${index}`);
        using finished = piece && owning(piece.finished);
        if (!finished || piece?.run !== run) return false;
        await use?.(member, finished);
      }
    }
    return true;
  }
}
