/** The job that writes an importance matrix for llama-quantize. */

import path from 'node:path';

import { max, sum } from 'd3-array';

import { sumInputSquares } from '../analysis/importance';
import { checkFileDestination } from '../checkpoint/output/destination';
import { writeWholeFile } from '../checkpoint/output/file';
import { isImatrix } from '../loading/imatrix';
import { type Runnable, runnable } from '../loading/network';
import { openWholeModel } from '../loading/open';
import { loadText } from '../loading/text';
import { allModules, draftModules } from '../model/architecture';
import { costs, countTokens } from '../model/stream';
import { spareMemory } from '../plan/memory';
import type { EngineSettings } from '../protocol/engine';
import { badInput, badUsage } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { ImatrixRequest, ImatrixResult } from '../protocol/llama-quantize';
import { plural } from '../protocol/wording';
import {
  encodeImatrix,
  encodeLegacyImatrix,
  imatrixEntries,
  type ImatrixEntry,
} from '../runtimes/llama-cpp/imatrix';
import { ggufNameOf } from '../runtimes/llama-cpp/types';
import { type JobCall, Meter } from './progress';
import { layerFinder } from './quantize/layers';

const ENCODERS = new Map([
  ['.gguf', encodeImatrix],
  ['.dat', encodeLegacyImatrix],
]);

export async function imatrix(
  { path: given, calibration = {}, processOutput = false, force, ...request }: ImatrixRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<ImatrixResult> {
  const destination = { out: path.resolve(request.out), force };
  const encode = ENCODERS.get(path.extname(destination.out).toLowerCase());
  if (!encode) throw badUsage(`${request.out}: name an imatrix .gguf, or .dat for llama.cpp's older format.`);
  if (await isImatrix(calibration.file))
    throw badInput(
      `${calibration.file} is an imatrix or a model, and no text. Give a text to run the model on.`,
    );
  const model = await openWholeModel(given);
  ggufNameOf(model);
  const network = runnable(model);
  const { architecture } = network;
  const text = await loadText(network, 'calibration', calibration);
  const { sequences } = text;

  const channels = sum(allModules(architecture), ({ kind, shape }) =>
    kind === 'linear' ? shape.columns : 0,
  );
  const { obstacle } = await checkFileDestination(destination, model, 4 * channels);
  if (obstacle) throw badInput(obstacle);
  spareMemory(network, sequences, settings, 'activations');

  const tokens = countTokens(sequences);
  const { signal, advance } = new Meter(tokens * costs(architecture).layers, call, {
    layerOf: layerFinder(model),
  });
  const found = await sumInputSquares(network, sequences, { signal, advance, includesHead: processOutput });
  const entries = imatrixEntries(network, found);
  const file = encode(entries, {
    // llama-quantize copies this into the model, so it should not name the user's home.
    name: calibration.file ? path.basename(calibration.file) : "Quantlens's calibration text",
    chunks: sequences.length,
    chunkSize: max(sequences, ({ length }) => length) ?? 0,
  });
  await writeWholeFile(destination, file);
  return {
    out: destination.out,
    bytes: file.length,
    entries: entries.length,
    tokens,
    problems: [...model.problems, ...text.problems, ...gapProblems(network, entries)],
  };
}

function gapProblems({ model, architecture }: Runnable, entries: ImatrixEntry[]): Problem[] {
  const stacks = entries.filter(({ name }) => name.includes('ffn_down_exps'));
  const unused = sum(stacks, ({ rows }) => rows.filter(({ tokens }) => tokens === 0).length);
  const warnings = [
    unused > 0 &&
      `No token chose ${plural(unused, 'expert')} of ${model.path}, so llama-quantize will weigh their channels alike. A longer or more varied text reaches more.`,
    draftModules(architecture).length > 0 &&
      `The draft layer of ${model.path} is not run, so it has no entries. Below three bits, give it a type such as q4_k with llama-quantize's --tensor-type.`,
    entries.some(({ name }) => name.includes('attn_v_b')) &&
      `llama.cpp computes the latent attention of ${model.path} in another order. So attn_k_b has no entries, and those of attn_v_b are of the latent before attention has averaged it.`,
  ];
  return warnings.flatMap((message) => (message ? { severity: 'warning', message } : []));
}
