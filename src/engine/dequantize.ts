import path from 'node:path';

import { type Json, sumBytes } from '../checkpoint/checkpoint';
import type { Dtype } from '../checkpoint/containers/dtypes';
import { specify } from '../checkpoint/containers/entry';
import { checkDestination } from '../checkpoint/output/destination';
import { planShards, writeFolder } from '../checkpoint/output/folder';
import { badInput } from '../protocol/errors';
import type { DequantizeRequest, DequantizeResult } from '../protocol/jobs';
import { holdsFloats, openWholeModel } from './model';
import { summarizeItem } from './plan';
import { type JobCall, Meter } from './progress';
import { storedDimensions, writeUnquantized } from './unquantized';

const DENSE: Record<DequantizeRequest['dtype'], { dtype: Dtype; inConfig: string }> = {
  f32: { dtype: 'F32', inConfig: 'float32' },
  bf16: { dtype: 'BF16', inConfig: 'bfloat16' },
  f16: { dtype: 'F16', inConfig: 'float16' },
};

/** Writes an ordinary Hugging Face folder, with every float in one dtype. */
export async function dequantize(request: DequantizeRequest, call: JobCall): Promise<DequantizeResult> {
  const model = await openWholeModel(request.path);
  const dense = DENSE[request.dtype];
  const items = model.weights.map((weight) => {
    const dtype = weight.kind === 'packed' || holdsFloats(weight) ? dense.dtype : weight.dtype;
    return { weight, dtype, entries: [specify(weight.name, dtype, storedDimensions(weight))] };
  });
  const shards = planShards(items);
  const destination = { ...request, out: path.resolve(request.out) };
  const { obstacle } = await checkDestination(destination, model, sumBytes(shards));
  if (obstacle) throw badInput(obstacle);

  const meter = Meter.over(model.weights, call);
  await writeFolder(
    destination,
    {
      shards,
      writeItem({ weight, dtype }, file) {
        meter.begin(weight);
        return writeUnquantized(weight, dtype, file, call.signal);
      },
      documents: () => ({ 'config.json': model.config && denseConfig(model.config, dense.inConfig) }),
      companionsFrom: model.folder,
    },
    call.signal,
  );
  return {
    out: destination.out,
    bytes: sumBytes(shards),
    tensors: items.map(summarizeItem),
    problems: model.problems,
  };
}

/** Older releases of transformers call the key `torch_dtype`. */
function denseConfig(config: Json, dtype: string): Json {
  return {
    ...config,
    quantization_config: undefined,
    dtype,
    torch_dtype: 'torch_dtype' in config ? dtype : undefined,
  };
}
