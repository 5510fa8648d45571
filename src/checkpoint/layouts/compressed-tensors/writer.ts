/** Writes compressed-tensors, the layout that transformers and vLLM load. */

import { isRotation, type Rotation, rotationMatrix } from '../../../formats/basis';
import { type Format, hasGlobalScale, hasZeroPoints } from '../../../formats/format';
import { paleyFactor } from '../../../formats/hadamard';
import type { PartOutline } from '../../../formats/quantized';
import { sameShape } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import { ALL, ROW } from '../../../tensor/tensor';
import type { Json, Outline } from '../../checkpoint';
import type { LayoutWriter, ModuleNames } from '../layout';
import { writeNumber, writeScales } from '../scales';
import { rowPacking } from '../words';
import { inputEntries, packZeros, type StorageName, STORAGES, storedEntries } from './storage';

/** The release of the library whose files these are. */
const LIBRARY_VERSION = '0.19.0';

function strategyOf({ block, scale }: Format): string {
  if (sameShape(block, ALL)) return 'tensor';
  if (sameShape(block, ROW)) return 'channel';
  return block.rows > 1 ? 'block' : scale === 'e4m3' ? 'tensor_group' : 'group';
}

/** Integers of other widths than 4 and 8 are left out: the library has packed them in two ways. */
function storageOf(format: Format, hasInput = false): StorageName | undefined {
  const { element, block, scale, rule, offset, record, family, outliers } = format;
  if (offset || record || family || outliers || format.global || rule === 'thirds') return undefined;
  if (element.name === 'e2m1' && block.rows === 1) {
    if (block.columns === 16 && scale === 'e4m3') return 'nvfp4-pack-quantized';
    if (block.columns === 32 && scale === 'e8m0') return 'mxfp4-pack-quantized';
  }
  if (scale === 'e4m3' || scale === 'e8m0') return undefined;
  if (element.name === 'e4m3') return 'float-quantized';
  // Runtimes multiply plain bytes where the input is quantized too.
  if (element.name === 'int8' && block.rows === 1 && hasInput) return 'int-quantized';
  return /^u?int[48]$/.test(element.name) && block.rows === 1 ? 'pack-quantized' : undefined;
}

/** Whether it can hold the format, with scales that are ordinary floats. */
export const holdsWithFloatScales = (format: Format): boolean =>
  !!storageOf(format) && ['f32', 'f16', 'bf16'].includes(format.scale);

export function compressedTensorsHolds({
  parts: [part, ...others],
  input,
  rotations = [],
  reorders,
  fitted = [],
  cache,
  residual,
}: Outline): boolean {
  const holdsInput = (format: Format): boolean =>
    (format.block.rows === 1 || sameShape(format.block, ALL)) &&
    !!storageOf({ ...format, block: format.block.rows === 1 ? format.block : ROW });
  const isPlain = ({ kind, size, seed }: Rotation): boolean =>
    kind === 'hadamard' && paleyFactor(size) === 1 && seed === undefined;
  return (
    !!part &&
    others.length === 0 &&
    !(reorders ?? cache ?? residual ?? input?.bands ?? fitted[0]) &&
    !(input?.isStatic && input.format.block.columns < Infinity) &&
    !!storageOf(part.format) &&
    (!input || holdsInput(input.format)) &&
    rotations.length <= 1 &&
    rotations.every(isPlain)
  );
}

function soleScheme<Part extends PartOutline>(
  parts: readonly Part[],
  input: unknown,
): { part: Part; storage: StorageName } {
  const [part] = parts;
  const storage = part && storageOf(part.format, !!input);
  if (!storage || parts.length > 1) throw new Error('compressed-tensors cannot hold this weight.');
  return { part, storage };
}

const moduleOf = (name: string): string => name.replace(/\.weight$/, '');

/** transformers can load the text model of a wrapper alone, and then knows its modules by shorter names. */
const spellingsOf = (module: string): string[] => [
  ...new Set([module, module.replace(/^model\.language_model\./, 'model.')]),
];

const isExpert = ({ name }: Outline): boolean => name.includes('.experts.');

function listModules(weights: string[], names?: ModuleNames): string[] {
  const modules = weights.map(moduleOf);
  return [...modules.flatMap(spellingsOf), ...(names?.patternsFor(modules) ?? [])];
}

/** Whether its codes are stored as `weight_packed`, so that its module has no `weight`. */
export const isPacked = ({ parts, input }: Outline): boolean =>
  parts.every(({ format: { element } }) => element.name !== 'e4m3' && !(element.name === 'int8' && input));

/** The modules that have each description. If all have the same one, their class names them. */
function targetsBy<Description>(
  outlines: Outline[],
  names: ModuleNames | undefined,
  describe: (outline: Outline) => Description | undefined,
): [Description, string[]][] {
  const groups = new Map<string, string[]>();
  for (const outline of outlines) {
    const key = JSON.stringify(describe(outline) ?? null);
    const weights = groups.get(key) ?? [];
    weights.push(outline.name);
    groups.set(key, weights);
  }
  return [...groups]
    .filter(([key]) => key !== 'null')
    .map(([key, weights]) => [
      JSON.parse(key) as Description,
      groups.size === 1 ? ['Linear'] : listModules(weights, names),
    ]);
}

export const compressedTensorsWriter: LayoutWriter = {
  name: 'compressed-tensors',

  entries(outline) {
    const { part, storage } = soleScheme(outline.parts, outline.input);
    return [...storedEntries(outline.name, outline.shape, part.format, storage), ...inputEntries(outline)];
  },

  serialize(
    { shape: { rows, columns }, parts, basis, inputTransform: { input, cache } },
    { name, hasCacheScales },
  ) {
    if (hasCacheScales && !cache?.scales) throw new Error(`${name} has lost the scales of its cache.`);
    const { part, storage } = soleScheme(parts, input);
    const { codes, zeros, format, globalScale } = part;
    // The library stores a Hadamard matrix of ones, and scales it as it runs.
    const signs = (rotation: Rotation): Uint8Array =>
      scoped(() => rotationMatrix(rotation).atLeast(1).toBytes('F32'));
    return [
      storage === 'int-quantized'
        ? scoped(() => codes.decode(format.element.values).toBytes('I8'))
        : codes.pack(rowPacking(columns, format.element.bits, STORAGES[storage].dtype)),
      writeScales(part),
      ...(zeros ? [packZeros(zeros, format)] : []),
      ...writeNumber(globalScale),
      ...(storage === 'pack-quantized'
        ? [new Uint8Array(BigInt64Array.of(BigInt(rows), BigInt(columns)).buffer)]
        : []),
      ...writeNumber(input?.scale),
      ...(input?.zero === undefined
        ? []
        : [Uint8Array.of(input.zero - 2 ** (input.format.element.bits - 1))]),
      ...writeNumber(input?.globalScale),
      ...basis.filter(isRotation).map(signs),
      ...[cache?.scales?.keys[0], cache?.scales?.values[0]].flatMap(writeNumber),
    ];
  },

  metadata: () => ({}),

  quantizationConfig(outlines, kept, kv, names) {
    // transformers decodes experts by the first group.
    const expertsFirst = outlines.toSorted((a, b) => Number(isExpert(b)) - Number(isExpert(a)));
    const groups = targetsBy(expertsFirst, names, ({ parts, input }) => {
      const { part, storage } = soleScheme(parts, input);
      return {
        format: storage,
        weights: describeFormat(part.format),
        input_activations: input ? describeInput(input) : null,
        output_activations: null,
      };
    });
    // A tied head is a linear layer with no tensor of its own.
    const ignore = [...new Set(['lm_head', ...listModules(kept, names), ...(names?.alwaysIgnored ?? [])])];
    const transforms = targetsBy(outlines, names, ({ rotations }) => rotations?.[0]?.size).map(
      ([size, targets]): [string, Json] => {
        const apply = [
          { targets, location: 'input', inverse: false, ignore },
          { targets, location: 'weight_input', inverse: true, ignore },
        ];
        return [
          `hadamard${size}`,
          { type: 'hadamard', head_dim: size, randomize: false, requires_grad: false, apply },
        ];
      },
    );
    const [format, ...otherFormats] = new Set(groups.map(([group]) => group.format));
    return {
      quant_method: 'compressed-tensors',
      version: LIBRARY_VERSION,
      format: otherFormats.length > 0 ? 'mixed-precision' : format,
      quantization_status: 'compressed',
      config_groups: Object.fromEntries(
        groups.map(([group, targets], index) => [`group_${index}`, { targets, ...group }]),
      ),
      ...(transforms.length > 0 && { transform_config: { config_groups: Object.fromEntries(transforms) } }),
      ignore,
      kv_cache_scheme: kv ? describeFormat(kv) : null,
    };
  },
};

function describeInput({ format, isStatic }: NonNullable<Outline['input']>): Json {
  const described = describeFormat(format);
  return {
    ...described,
    strategy: described.strategy === 'channel' ? 'token' : described.strategy,
    dynamic: hasGlobalScale(format) ? 'local' : !isStatic,
  };
}

function describeFormat(format: Format): Json {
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
