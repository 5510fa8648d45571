/** GPTQ and AWQ, which store the transpose of a weight with a zero point for every group. */

import { blockOf } from '../../formats/catalogue';
import { unsignedInteger } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { inBlocks, type Shape, transposed } from '../../protocol/geometry';
import { bits as bitsAt, Fields } from '../../tensor/fields';
import { ROW, Tensor } from '../../tensor/tensor';
import type { PackedWeight } from '../checkpoint';
import { decodeBytes } from '../containers/dtypes';
import { type Entry, type EntrySpec, specify } from '../containers/entry';
import { eachEnding, entryNamed, expectEntries, type LayoutReader, simpleWeight, type Store } from './layout';
import { formatOver } from './scales';
import { regroup, rowPacking, transposeWords, wordsFor } from './words';

/** auto-round writes these layouts under its own name. */
function methodOf({ quantization: { quant_method: method, packing_format: packing } = {} }: Store): unknown {
  return method === 'auto-round' ? /auto_(gptq|awq)/.exec(String(packing))?.[1] : method;
}

/** The format, and the entries that both layouts share. */
function describe(
  store: Store,
  module: string,
  shape: Shape,
  bits: number,
): { format: Format; grid: Shape; specs: EntrySpec[] } {
  const [scales, size] = [
    entryNamed(store, `${module}.scales`),
    Number(store.quantization?.group_size ?? -1),
  ];
  const [groups = 1] = scales.dimensions;
  // Modules may have settings of their own, which their shapes reveal.
  const block =
    size < 0 && groups === 1
      ? ROW
      : blockOf(Math.ceil(shape.columns / size) === groups ? size : shape.columns / groups);
  const format = formatOver(store, scales, unsignedInteger(bits), block);
  const grid = transposed(inBlocks(shape, block));
  return {
    format,
    grid,
    specs: [
      specify(`${module}.qzeros`, 'I32', [grid.rows, wordsFor(shape.rows, bits)]),
      specify(scales.name, scales.dtype, [grid.rows, grid.columns]),
    ],
  };
}

export const gptqReader: LayoutReader = {
  name: 'gptq',
  recognizes: (store) =>
    methodOf(store) === 'gptq' &&
    ['gptq', 'gptq_v2'].includes(versionOf(store)) &&
    [2, 3, 4, 8].includes(Number(store.quantization?.bits)),
  findWeights: (store) => eachEnding(store, /\.qweight$/, (module, codes) => findGptq(store, module, codes)),
};

const versionOf = ({ quantization = {} }: Store): string =>
  [quantization.checkpoint_format, quantization.format].find((value) => typeof value === 'string') ?? 'gptq';

function findGptq(store: Store, module: string, { dimensions: [words = 0, rows = 0] }: Entry): PackedWeight {
  const zeroWords = store.entries.get(`${module}.qzeros`)?.dimensions[1];
  const declared = Number(store.quantization?.bits);
  const bits = [declared, 2, 3, 4, 8].find((width) => wordsFor(rows, width) === zeroWords) ?? declared;
  const groups = store.entries.get(`${module}.g_idx`);
  const shape = { rows, columns: groups?.dimensions[0] ?? Math.floor((32 * words) / bits) };
  const { format, grid, specs } = describe(store, module, shape, bits);
  const entries = expectEntries(
    store,
    [
      specify(`${module}.qweight`, 'I32', [wordsFor(shape.columns, bits), rows]),
      ...specs,
      ...(groups ? [specify(groups.name, 'I32', [shape.columns])] : []),
    ],
    'config.json',
  );

  return simpleWeight(store, { name: `${module}.weight`, shape, format, entries }, (stored) => {
    const codes = Tensor.unpack(
      transposeWords(stored.get(`${module}.qweight`), { rows: words, columns: rows }),
      rowPacking(shape.columns, bits),
      shape,
    );
    const isV1 = versionOf(store) === 'gptq';
    const zeroBytes =
      isV1 && bits !== 3 ? raiseWords(stored.get(`${module}.qzeros`), bits) : stored.get(`${module}.qzeros`);
    const table = format.element.values.map((value) => (isV1 && bits === 3 ? (value + 1) % 8 : value));
    return {
      ...regroup(codes, format.element, stored.optional(`${module}.g_idx`), format.block.columns, module),
      zeros: Tensor.unpack(zeroBytes, rowPacking(rows, bits), grid).decode(table).transpose(),
      scales: decodeBytes(
        stored.get(`${module}.scales`),
        entryNamed(store, `${module}.scales`).dtype,
        grid,
      ).transpose(),
    };
  });
}

/** Version 1 takes one from every zero point by subtracting from the whole word, so a zero borrows from its neighbour. */
function raiseWords(bytes: Uint8Array, bits: number): Uint8Array {
  const ones = 0xffffffff / (2 ** bits - 1);
  return new Uint8Array(new Uint32Array(new Uint8Array(bytes).buffer).map((word) => word + ones).buffer);
}

/** Where each of eight outputs lies in its word. */
const AWQ_NIBBLES = [0, 4, 1, 5, 2, 6, 3, 7];

export const awqReader: LayoutReader = {
  name: 'awq',
  recognizes: (store) =>
    methodOf(store) === 'awq' &&
    store.quantization?.bits === 4 &&
    /^gemm$/i.test((store.quantization.version as string | undefined) ?? 'gemm'),
  traits: ({ quantization }) => ({ isFolded: quantization?.quant_method === 'awq' }),
  findWeights: (store) =>
    eachEnding(store, /\.qweight$/, (module, { dimensions: [columns = 0, words = 0] }) => {
      const shape = { rows: 8 * words, columns };
      const { format, grid, specs } = describe(store, module, shape, 4);
      const entries = expectEntries(
        store,
        [specify(`${module}.qweight`, 'I32', [columns, words]), ...specs],
        'config.json',
      );
      return simpleWeight(store, { name: `${module}.weight`, shape, format, entries }, (stored) => {
        const nibbles = new Fields(4, 8, (output) => [bitsAt(0, 4 * (AWQ_NIBBLES[output] ?? 0), 4)]);
        return {
          codes: nibbles.read(stored.get(`${module}.qweight`), columns).transpose(),
          zeros: nibbles
            .read(stored.get(`${module}.qzeros`), grid.rows)
            .decode(format.element.values)
            .transpose(),
          scales: decodeBytes(
            stored.get(`${module}.scales`),
            entryNamed(store, `${module}.scales`).dtype,
            grid,
          ).transpose(),
        };
      });
    }),
};
