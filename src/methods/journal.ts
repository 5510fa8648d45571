/** What stages have to say and to show, kept for the record of a job. */

import { inBlocks, type Shape } from '../protocol/geometry';
import type { Axis, Curves, Heatmap, Picture, Series } from '../protocol/pictures';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';

export type Frame = Omit<Curves, 'kind' | 'series'>;

/** All that a journal holds, as plain data. */
export interface Entries {
  notes: Map<string, string[]>;
  drawn: Map<string, Picture>;
  /** The weights that a rotation or an order was folded into. */
  turned: Set<string>;
}

const MOST_CELLS: Shape = { rows: 64, columns: 96 };

export const isSpecimen = ({ name, journal }: { name: string; journal?: Journal }): boolean =>
  journal?.specimen?.name === name;

export class Journal {
  entries: Entries = { notes: new Map(), drawn: new Map(), turned: new Set() };
  /** The layer that is being worked on. */
  depth = 0;

  /** Pictures of single tensors and blocks are drawn for the `specimen` alone. */
  constructor(readonly specimen?: { name: string; row: number; column: number }) {}

  get pictures(): Picture[] {
    return [...this.entries.drawn.values()];
  }

  /** For anything done otherwise than was asked. */
  note(tensor: string, text: string): void {
    this.entries.notes.set(tensor, [...new Set([...(this.entries.notes.get(tensor) ?? []), text])]);
  }

  map(title: string, tensor: string, value: number, log = false): void {
    const picture = this.entries.drawn.get(title) ?? { kind: 'tensors', title, log, values: {} };
    if (picture.kind === 'tensors') picture.values[tensor] = brief(value);
    this.entries.drawn.set(title, picture);
  }

  /** Each cell shows its extreme. */
  paint(frame: Omit<Heatmap, 'kind' | 'shape' | 'cell' | 'values'>, matrix: Tensor): void {
    const cell = inBlocks(matrix.shape, MOST_CELLS);
    const values = scoped(() => Array.from(matrix.pool(cell, 'extreme').toArray(), brief));
    this.entries.drawn.set(frame.title, { kind: 'heatmap', ...frame, shape: matrix.shape, cell, values });
  }

  /** Adds to a series' figure for the current layer. */
  tally(title: string, y: Axis, name: string, value: number): void {
    const picture = this.entries.drawn.get(title);
    const series =
      picture?.kind === 'curves' ? picture.series.find((known) => known.name === name) : undefined;
    if (series?.x.at(-1) === this.depth) series.y.push(brief((series.y.pop() ?? 0) + value));
    else this.plot({ title, x: { label: 'Layer' }, y }, { name, style: 'line', x: [this.depth], y: [value] });
  }

  /** Adds points to a series, which is made if it is new. */
  plot(frame: Frame, { name, style, x, y }: Series): Curves | undefined {
    const picture = this.entries.drawn.get(frame.title) ?? { kind: 'curves', ...frame, series: [] };
    if (picture.kind !== 'curves') return undefined;
    if (!picture.series.some((known) => known.name === name))
      picture.series.push({ name, style, x: [], y: [] });
    for (const series of picture.series.filter((known) => known.name === name)) {
      series.x = series.x.concat(x.map(brief));
      series.y = series.y.concat(y.map(brief));
    }
    this.entries.drawn.set(frame.title, picture);
    return picture;
  }
}

const brief = (value: number): number => Number(value.toPrecision(4));
