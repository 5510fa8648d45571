import * as z from 'zod/mini';

import { blockOf, plainFormat } from '../../formats/catalogue';
import { codebook, nf4, signedByte } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { nameFormat } from '../../formats/names';
import { area, commonDivisor, matrixShape } from '../../protocol/geometry';
import { gatherRows, indices } from '../../tensor/algebra';
import { bits, Fields } from '../../tensor/fields';
import { Tensor } from '../../tensor/tensor';
import { type PackedWeight, sumBytes } from '../checkpoint';
import { type Entry, readEntry, specify, type StoredBytes } from '../containers/entry';
import {
  eachEnding,
  entryNamed,
  expectEntries,
  type LayoutReader,
  simpleWeight,
  type Store,
  unreadable,
} from './layout';
import { floatsIn } from './scales';

const LARGEST_STATE_BYTES = 1e4;

const length = z.int().check(z.positive());
const stateSchema = z.object({
  quant_type: z.enum(['nf4', 'fp4']),
  blocksize: length,
  shape: z.array(length),
  nested_blocksize: z.optional(length),
  nested_offset: z.optional(z.number()),
});
type State = z.infer<typeof stateSchema>;

const STATE = /\.quant_state\.bitsandbytes__\w+$/;

export const bitsandbytesReader: LayoutReader = {
  name: 'bitsandbytes',
  recognizes: ({ entries }) => [...entries.keys()].some((name) => STATE.test(name) || name.endsWith('.SCB')),
  findWeights: (store) => [
    ...eachEnding(store, STATE, (name, state) => findFourBits(store, name, state)),
    ...eachEnding(store, /\.SCB$/, (module) => findEightBits(store, module)),
  ],
};

async function readState(store: Store, entry: Entry): Promise<State> {
  const text = entry.bytes < LARGEST_STATE_BYTES ? Buffer.from(await readEntry(entry)).toString() : '';
  try {
    return stateSchema.parse(JSON.parse(text));
  } catch {
    throw unreadable(store, entry.name, 'does not describe a weight');
  }
}

async function findFourBits(store: Store, name: string, stateEntry: Entry): Promise<PackedWeight> {
  const state = await readState(store, stateEntry);
  const [shape, codes, nest] = [matrixShape(state.shape), entryNamed(store, name), state.nested_blocksize];
  // The codes may be stored under any dtype.
  if (2 * codes.bytes !== area(shape))
    throw unreadable(
      store,
      name,
      `has ${codes.bytes} bytes, which is not half of its ${area(shape)} weights`,
    );
  const blocks = Math.ceil(area(shape) / state.blocksize);
  const nested = nest
    ? [
        specify(`${name}.nested_absmax`, 'F32', [Math.ceil(blocks / nest)]),
        specify(`${name}.nested_quant_map`, 'F32', [256]),
      ]
    : [];
  const specs = [
    specify(`${name}.absmax`, nest ? 'U8' : 'F32', [blocks]),
    specify(`${name}.quant_map`, 'F32', [16]),
    ...nested,
  ];
  const entries = [codes, ...expectEntries(store, specs, 'its state'), stateEntry];

  const table = floatsIn(await readEntry(entryNamed(store, `${name}.quant_map`)));
  if (!table.every(Number.isFinite))
    throw unreadable(store, `${name}.quant_map`, 'holds values that are not finite');
  const element = table.every((value, code) => value === nf4().values[code])
    ? nf4()
    : { ...codebook(table.join(), table), name: state.quant_type };
  // Blocks run on from one row to the next, so here they are cut where that happens.
  const block = commonDivisor(state.blocksize, shape.columns);
  const whole: Format = { ...plainFormat(element), block: blockOf(state.blocksize), scale: 'f32' };
  const record = {
    name: nest ? `${element.name}:block=${state.blocksize},scale=nested` : nameFormat(whole),
    weights: block,
    bits: (8 * sumBytes(entries) * block) / area(shape),
  };

  return simpleWeight(
    store,
    { name, shape, dimensions: state.shape, format: { ...whole, block: blockOf(block), record }, entries },
    (stored) => ({
      codes: new Fields(1, 2, (half) => [bits(0, 4 - 4 * half, 4)]).read(stored.get(name), shape.rows),
      scales: gatherRows(
        readMaxima(stored, name, state, blocks),
        indices(area(shape) / block).map((piece) => (piece * block) / state.blocksize),
      ).reshape(shape.columns / block),
    }),
  );
}

/** As a column. */
function readMaxima(
  stored: StoredBytes,
  name: string,
  { nested_blocksize: nest, nested_offset: offset = 0 }: State,
  rows: number,
): Tensor {
  const [bytes, shape] = [stored.get(`${name}.absmax`), { rows, columns: 1 }];
  if (!nest) return Tensor.fromBytes(bytes, 'F32', shape);
  const scaling = {
    scales: Tensor.column(floatsIn(stored.get(`${name}.nested_absmax`))),
    block: { rows: nest, columns: 1 },
  };
  return Tensor.unpack(bytes, { bits: 8 }, shape)
    .decode(floatsIn(stored.get(`${name}.nested_quant_map`)), scaling)
    .add(offset);
}

/** LLM.int8() stores each row's largest magnitude. */
function findEightBits(store: Store, module: string): PackedWeight {
  const [name, shape] = [`${module}.weight`, matrixShape(entryNamed(store, `${module}.weight`).dimensions)];
  const entries = expectEntries(
    store,
    [specify(name, 'I8', [shape.rows, shape.columns]), specify(`${module}.SCB`, 'F32', [shape.rows])],
    'bitsandbytes',
  );
  const format: Format = { ...plainFormat({ ...signedByte(), name: 'int8' }), scale: 'f32' };
  return simpleWeight(
    store,
    {
      name,
      shape,
      format,
      entries: [...entries, ...[store.entries.get(`${module}.weight_format`) ?? []].flat()],
    },
    (stored) => ({
      codes: Tensor.unpack(stored.get(name), { bits: 8 }, shape),
      scales: Tensor.column(floatsIn(stored.get(`${module}.SCB`))).divide(127),
    }),
  );
}
