/**
 * The one door for checkpoints. How a model happens to be saved is settled here, as views that a
 * writer can reverse: prefixes, nested configs, stacked experts, a stored head, a draft layer, and
 * GGUF's names and orders. Where the tensors and the config disagree, the tensors win, with a warning.
 */

import type { Weight } from '../checkpoint/checkpoint';
import { asHubPath, isRemote } from '../checkpoint/hub/address';
import { openCheckpoint } from '../checkpoint/open';
import { badInput } from '../protocol/errors';
import { readArchitecture } from './architecture';
import { settleDraft } from './draft';
import { ggufViews } from './gguf-views';
import { type HeadReading, settleHead } from './head';
import { indexWeights, type Model, type ModelWeight, refuseOnErrors, refuseRemote } from './model';
import { withRoles } from './roles';
import { withExpertsApart } from './stacks';

/** What torch.compile, DistributedDataParallel and PEFT put into names, at any depth. */
const TRAINING_WRAPPERS =
  /^(module\.|base_model\.model\.|_orig_mod\.)+|(?<=\.)(_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module)\./g;

/** Reads headers, and at most a sample of a stored head. */
export const openModel = (path: string): Promise<Model> => open(path, 'sample');

/** For jobs that read every tensor. */
export async function openWholeModel(path: string): Promise<Model> {
  const model = await open(path, isRemote(asHubPath(path) ?? path) ? 'sample' : 'all');
  refuseRemote(model);
  refuseOnErrors(model.problems);
  if (model.undecoded) throw badInput(model.undecoded);
  return model;
}

async function open(path: string, reading: HeadReading): Promise<Model> {
  const opened = await openCheckpoint(path);
  const checkpoint = opened.layout === 'gguf' ? await (await import('./gguf')).importGguf(opened) : opened;
  const named = checkpoint.config?.model_type ?? checkpoint.gguf?.get('general.architecture')?.decode();
  const modelType = typeof named === 'string' ? named : undefined;
  const declared = readArchitecture(checkpoint);
  const views = checkpoint.gguf
    ? ggufViews(checkpoint.weights, declared.architecture)
    : withExpertsApart(checkpoint.weights.map(unwrapped), modelType);

  const stored: Model = {
    ...checkpoint,
    ...declared,
    ...indexWeights(views),
    modelType,
    knowsLayers: false,
    isDecoder: false,
  };
  const settled = settleDraft(await settleHead(stored, reading));
  return withRoles(settled);
}

function unwrapped(weight: Weight): ModelWeight {
  const alias = weight.name.replace(TRAINING_WRAPPERS, '');
  return alias === weight.name ? weight : { ...weight, alias };
}
