/** Codes whose bits lie anywhere in a record of bytes. The table that says where serves to read and to write. */

import type { Shape } from '../protocol/geometry';
import { addon } from './addon';
import { currentDevice } from './device';
import { Tensor } from './tensor';

/** Some bits of a code: from a place in the record, lowest bit first, or the same in every record. */
export type Bits = { width: number } & ({ at: number } | { value: number });

export const bits = (byte: number, shift: number, width: number): Bits => ({ at: 8 * byte + shift, width });

type Run = [code: number, count: number, byte: number, shift: number, width: number, into: number];

export class Fields {
  private readonly base: Uint16Array;
  private readonly runs: Uint32Array;

  /** `bitsOf` lists the pieces of one code, from its lowest bits up. */
  constructor(
    private readonly recordBytes: number,
    readonly count: number,
    bitsOf: (code: number) => Bits[],
  ) {
    const runs: Run[] = [];
    // Neighbouring codes that take the same bits of neighbouring bytes share a run, which vectorizes.
    const open = new Map<string, Run>();
    const take = (code: number, byte: number, shift: number, width: number, into: number): void => {
      const run = open.get([code, byte, shift, width, into].join()) ?? [code, 0, byte, shift, width, into];
      if (run[1]++ === 0) runs.push(run);
      open.set([code + 1, byte + 1, shift, width, into].join(), run);
    };
    this.base = new Uint16Array(count).map((_, code) => {
      let [into, base] = [0, 0];
      for (const piece of bitsOf(code)) {
        if ('value' in piece) base |= piece.value << into;
        else {
          for (let at = piece.at; at < piece.at + piece.width; at += 8 - (at % 8)) {
            take(
              code,
              at >> 3,
              at % 8,
              Math.min(8 - (at % 8), piece.at + piece.width - at),
              into + at - piece.at,
            );
          }
        }
        into += piece.width;
      }
      return base;
    });
    this.runs = Uint32Array.from(runs.flat());
  }

  /** The codes of all records, in this many rows. */
  read(bytes: Uint8Array, rows: number): Tensor {
    const shape: Shape = { rows, columns: ((bytes.length / this.recordBytes) * this.count) / rows };
    const device = currentDevice();
    return new Tensor(
      addon().unpackFields(bytes, this.recordBytes, this.base, this.runs, shape, device),
      shape,
      'codes',
      device,
    );
  }

  /** Sets bits and clears none, so that several tables can fill the same records. */
  write(codes: Tensor, bytes: Uint8Array): void {
    addon().packFields(codes.handle, this.recordBytes, this.base, this.runs, bytes);
  }
}
