import { Failure } from '../../protocol/errors';
import { bitsandbytesReader } from './bitsandbytes';
import { compressedTensorsReader } from './compressed-tensors/reader';
import { fp8Reader, gptOssReader, modeloptReader } from './floats';
import { imatrixReader } from './ggml/imatrix';
import { ggufReader } from './ggml/reader';
import { awqReader, gptqReader } from './gptq';
import type { LayoutContents, Store } from './layout';
import { mlxReader } from './mlx/reader';
import { packedReader } from './packed/reader';

const READERS = [
  imatrixReader,
  ggufReader,
  packedReader,
  compressedTensorsReader,
  gptqReader,
  awqReader,
  bitsandbytesReader,
  mlxReader,
  modeloptReader,
  fp8Reader,
  gptOssReader,
];

export async function readLayout(store: Store): Promise<LayoutContents> {
  const reader = READERS.find((known) => known.recognizes(store));
  if (!reader) return unknownLayout(store);
  const contents: LayoutContents = {
    layout: reader.name,
    weights: [],
    problems: [],
    ...reader.traits?.(store),
  };
  for (const attempt of reader.findWeights(store)) {
    try {
      contents.weights.push(await attempt());
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      contents.problems.push({ severity: 'error', message: error.message });
    }
  }
  return contents;
}

/** Packed words must not pass for weights. */
function unknownLayout({ path, quantization, entries, containers }: Store): LayoutContents {
  const plain = containers[0]?.kind ?? 'safetensors';
  const looksPacked = [...entries.keys()].some((name) =>
    /\.(qweight|weight_packed|weight_scale(_inv)?)$/.test(name),
  );
  if (!quantization && !looksPacked) return { layout: plain, weights: [], problems: [] };
  const method = typeof quantization?.quant_method === 'string' ? quantization.quant_method : undefined;
  const undecoded = quantization
    ? `${path} is quantized in a layout, or a variant of one, that Quantlens does not decode (${method ?? 'unnamed'}), so its tensors are shown as stored. Use the original model.`
    : `${path} holds packed weights without the config.json that describes them, so its tensors are shown as stored. Put the config beside it.`;
  return {
    layout: method ?? plain,
    weights: [],
    problems: [{ severity: 'warning', message: undecoded }],
    undecoded,
  };
}
