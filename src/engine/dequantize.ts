import path from 'node:path';

import { type Json, refuseUndecodable, sumBytes } from '../checkpoint/checkpoint';
import { leftOutProblems } from '../checkpoint/companions';
import type { Dtype } from '../checkpoint/containers/dtypes';
import { specify } from '../checkpoint/containers/entry';
import { checkDestination } from '../checkpoint/output/destination';
import { planShards, writeFolder } from '../checkpoint/output/folder';
import { findWeight, folderName, holdsFloats, type Model } from '../loading/model';
import { openWholeModel } from '../loading/open';
import { summarizeItem } from '../plan/model-plan';
import { badInput } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { DequantizeRequest, DequantizeResult } from '../protocol/jobs';
import { restacked } from '../runtimes/folder/stacks';
import { storedDimensions, unquantizedConfig, writeUnquantized } from '../runtimes/folder/unquantized';
import { type JobCall, Meter } from './progress';

const DENSE: Record<DequantizeRequest['dtype'], { dtype: Dtype; inConfig: string }> = {
  f32: { dtype: 'F32', inConfig: 'float32' },
  bf16: { dtype: 'BF16', inConfig: 'bfloat16' },
  f16: { dtype: 'F16', inConfig: 'float16' },
};

/** Writes an ordinary Hugging Face folder, with every float in one dtype. */
export async function dequantize(request: DequantizeRequest, call: JobCall): Promise<DequantizeResult> {
  const model = await openWholeModel(request.path);
  refuseUndecodable(model.weights);
  const dense = DENSE[request.dtype];
  // The rope factors of a GGUF have gone into its config.
  const weights = model.weights.filter(
    ({ name }) => !(model.gguf && model.config && name.startsWith('rope_')),
  );
  const items = weights.map((weight) => {
    const name = folderName(weight);
    const dtype = weight.kind === 'packed' || holdsFloats(weight) ? dense.dtype : weight.dtype;
    return { weight, name, dtype, entries: [specify(name, dtype, storedDimensions(weight))] };
  });
  const stacks = restacked(items);
  const shards = planShards(stacks.items);
  const destination = { ...request, out: path.resolve(request.out) };
  const { obstacle } = await checkDestination(destination, model, sumBytes(shards));
  if (obstacle) throw badInput(obstacle);

  const meter = Meter.over(model.weights, call);
  await writeFolder(
    destination,
    {
      shards,
      async fill(given) {
        const files = stacks.into(given);
        for (const { weight, dtype } of items) {
          meter.begin(weight);
          await writeUnquantized(weight, dtype, files, call.signal);
        }
      },
      documents: () => ({ 'config.json': model.config && denseConfig(model.config, dense.inConfig) }),
      companions: model.companions,
    },
    call.signal,
  );
  return {
    out: destination.out,
    bytes: sumBytes(shards),
    tensors: items.map((item) => summarizeItem(item, sumBytes(item.entries))),
    problems: [...model.problems, ...biasProblems(model), ...leftOutProblems(model)],
  };
}

/** Older releases of transformers call the key `torch_dtype`. */
function denseConfig(config: Json, dtype: string): Json {
  return {
    ...unquantizedConfig(config),
    dtype,
    torch_dtype: 'torch_dtype' in config ? dtype : undefined,
  };
}

function biasProblems(model: Model): Problem[] {
  const message = `${model.path} has biases that its architecture does not, which other runtimes leave out. Only Quantlens runs it as it was made.`;
  return model.layout === 'quantlens' && findWeight(model, 'lm_head.bias')
    ? [{ severity: 'warning', message }]
    : [];
}
