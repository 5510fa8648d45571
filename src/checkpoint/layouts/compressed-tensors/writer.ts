/** Writes compressed-tensors, the layout that transformers and vLLM load. */

import { type Format, hasZeroPoints } from '../../../formats/format';
import type { PartOutline } from '../../../formats/quantized';
import { sameShape } from '../../../protocol/geometry';
import { ALL, ROW } from '../../../tensor/tensor';
import type { Json } from '../../checkpoint';
import type { LayoutWriter } from '../layout';
import { writeGlobalScale, writeScales } from '../scales';
import { packZeros, rowPacking, type StorageName, STORAGES, storedEntries } from './storage';

/** The release of the library whose files these are. */
const LIBRARY_VERSION = '0.19.0';

function strategyOf({ block, scale }: Format): string {
  if (sameShape(block, ALL)) return 'tensor';
  if (sameShape(block, ROW)) return 'channel';
  return block.rows > 1 ? 'block' : scale === 'e4m3' ? 'tensor_group' : 'group';
}

/** Integers of other widths than 4 and 8 are left out: the library has packed them in two ways. */
function storageOf(format: Format): StorageName | undefined {
  const { element, block, scale } = format;
  if (element.name === 'e2m1' && block.rows === 1) {
    if (block.columns === 16 && scale === 'e4m3') return 'nvfp4-pack-quantized';
    if (block.columns === 32 && scale === 'e8m0') return 'mxfp4-pack-quantized';
  }
  if (scale === 'e4m3' || scale === 'e8m0') return undefined;
  if (element.name === 'e4m3') return 'float-quantized';
  return /^u?int[48]$/.test(element.name) && block.rows === 1 ? 'pack-quantized' : undefined;
}

export const compressedTensorsHolds = (format: Format): boolean => storageOf(format) !== undefined;

function soleScheme<Part extends PartOutline>(parts: readonly Part[]): { part: Part; storage: StorageName } {
  const [part] = parts;
  const storage = part && storageOf(part.format);
  if (!storage || parts.length > 1) throw new Error('compressed-tensors cannot hold this weight.');
  return { part, storage };
}

export const compressedTensorsWriter: LayoutWriter = {
  name: 'compressed-tensors',
  runtimes: 'transformers, and other runtimes that read compressed-tensors',

  entries({ name, shape, parts }) {
    const { part, storage } = soleScheme(parts);
    return storedEntries(name, shape, part.format, storage);
  },

  serialize({ shape: { rows, columns }, parts }) {
    const { part, storage } = soleScheme(parts);
    const { codes, zeros, format } = part;
    return [
      codes.pack(rowPacking(columns, format.element.bits, STORAGES[storage].dtype)),
      writeScales(part),
      ...(zeros ? [packZeros(zeros, format)] : []),
      ...writeGlobalScale(part),
      ...(storage === 'pack-quantized'
        ? [new Uint8Array(BigInt64Array.of(BigInt(rows), BigInt(columns)).buffer)]
        : []),
    ];
  },

  metadata: () => ({}),

  quantizationConfig([first], kept) {
    const { part, storage } = soleScheme(first?.parts ?? []);
    const group = {
      targets: ['Linear'],
      format: storage,
      weights: describeWeights(part.format),
      input_activations: null,
      output_activations: null,
    };
    return {
      quant_method: 'compressed-tensors',
      version: LIBRARY_VERSION,
      format: storage,
      quantization_status: 'compressed',
      config_groups: { group_0: group },
      // A tied head is a linear layer with no tensor of its own.
      ignore: [...new Set(['lm_head', ...kept.map((name) => name.replace(/\.weight$/, ''))])],
      kv_cache_scheme: null,
    };
  },
};

function describeWeights(format: Format): Json {
  const { element, block, scale } = format;
  const strategy = strategyOf(format);
  return {
    num_bits: element.bits,
    type: element.family === 'float' ? 'float' : 'int',
    symmetric: !hasZeroPoints(format),
    strategy,
    group_size: strategy.endsWith('group') ? block.columns : null,
    block_structure: strategy === 'block' ? [block.rows, block.columns] : null,
    scale_dtype: scale === 'e4m3' ? 'torch.float8_e4m3fn' : scale === 'e8m0' ? 'torch.uint8' : null,
    zp_dtype: hasZeroPoints(format) ? 'torch.int8' : null,
    dynamic: false,
    actorder: null,
  };
}
