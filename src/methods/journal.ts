/** What stages have to say and to show, kept for the record of a job. */

import type { Curves, Picture, Series } from '../protocol/pictures';

export type Frame = Omit<Curves, 'kind' | 'series'>;

export class Journal {
  readonly notes = new Map<string, string[]>();
  private readonly drawn = new Map<string, Picture>();

  /** Pictures of single tensors and blocks are drawn for the `specimen` alone. */
  constructor(readonly specimen?: { name: string; row: number; column: number }) {}

  get pictures(): Picture[] {
    return [...this.drawn.values()];
  }

  /** For anything done otherwise than was asked. */
  note(tensor: string, text: string): void {
    this.notes.set(tensor, [...new Set([...(this.notes.get(tensor) ?? []), text])]);
  }

  map(title: string, tensor: string, value: number, log = false): void {
    const picture = this.drawn.get(title) ?? { kind: 'tensors', title, log, values: {} };
    if (picture.kind === 'tensors') picture.values[tensor] = brief(value);
    this.drawn.set(title, picture);
  }

  /** Adds points to a series, which is made if it is new. */
  plot(frame: Frame, { name, style, x, y }: Series): void {
    const picture = this.drawn.get(frame.title) ?? { kind: 'curves', ...frame, series: [] };
    if (picture.kind !== 'curves') return;
    if (!picture.series.some((known) => known.name === name))
      picture.series.push({ name, style, x: [], y: [] });
    for (const series of picture.series.filter((known) => known.name === name)) {
      series.x = series.x.concat(x.map(brief));
      series.y = series.y.concat(y.map(brief));
    }
    this.drawn.set(frame.title, picture);
  }
}

const brief = (value: number): number => Number(value.toPrecision(4));
