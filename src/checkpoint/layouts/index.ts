import { Failure } from '../../protocol/errors';
import { isJsonObject } from '../files';
import { compressedTensorsReader } from './compressed-tensors/reader';
import type { LayoutContents, Store } from './layout';
import { packedReader } from './packed/reader';

const READERS = [packedReader, compressedTensorsReader];

export async function readLayout(store: Store): Promise<LayoutContents> {
  const reader = READERS.find((known) => known.recognizes(store));
  if (!reader) return unknownLayout(store);
  const contents: LayoutContents = { layout: reader.name, weights: [], problems: [] };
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
function unknownLayout({ path, config, entries }: Store): LayoutContents {
  const declared = config?.quantization_config ?? config?.quantization;
  const looksPacked = [...entries.keys()].some((name) =>
    /\.(qweight|weight_packed|weight_scale(_inv)?)$/.test(name),
  );
  if (!declared && !looksPacked) return { layout: 'safetensors', weights: [], problems: [] };
  const method =
    isJsonObject(declared) && typeof declared.quant_method === 'string' ? declared.quant_method : undefined;
  const undecoded = declared
    ? `${path} is quantized in a layout that Quantlens does not decode (${method ?? 'unnamed'}), so its tensors are shown as stored. Use the original model.`
    : `${path} holds packed weights without the config.json that describes them, so its tensors are shown as stored. Put the config beside it.`;
  return {
    layout: method ?? 'safetensors',
    weights: [],
    problems: [{ severity: 'warning', message: undecoded }],
    undecoded,
  };
}
