/**
 * The one door for checkpoints. How a model happens to be saved is settled here, as views that a
 * writer can reverse: prefixes, nested configs, stacked experts, a stored head, a draft layer, and
 * GGUF's and MLX's names. Where the tensors and the config disagree, the tensors win, with a warning.
 * An adapter is merged here too, so that nothing above knows of it.
 */

import type { Checkpoint, Weight } from '../checkpoint/checkpoint';
import { asHubPath, isRemote } from '../checkpoint/hub/address';
import { openCheckpoint } from '../checkpoint/open';
import { badInput, Failure } from '../protocol/errors';
import { isAdapterFile, splitAdapter } from '../protocol/merged';
import { readArchitecture } from './architecture';
import { settleDraft } from './draft';
import { ggufViews } from './gguf-views';
import { type HeadReading, settleHead } from './head';
import { isMlxFolder, mlxViews } from './mlx-views';
import { indexWeights, type Model, type ModelWeight, refuseOnErrors, refuseRemote } from './model';
import { withRoles } from './roles';
import { withExpertsApart, withPublishedName, withTheirStacks } from './stacks';
import { withoutWrappers } from './wrappers';

/** Reads headers, and at most a sample of a stored head. */
export const openModel = (path: string): Promise<Model> => open(path, 'sample');

/** For jobs that read every tensor. */
export async function openWholeModel(path: string): Promise<Model> {
  const { base } = splitAdapter(path);
  const model = await open(path, isRemote(asHubPath(base) ?? base) ? 'sample' : 'all');
  refuseRemote(model);
  return refuseUnsound(model);
}

export function refuseUnsound(model: Model): Model {
  refuseOnErrors(model.problems);
  if (model.undecoded) throw badInput(model.undecoded);
  return model;
}

async function open(path: string, reading: HeadReading): Promise<Model> {
  const { base, adapter } = splitAdapter(path);
  const opened = await openCheckpoint(base);
  if (adapter !== undefined) {
    if (isAdapterFile(opened.files[0]?.path))
      throw badInput(
        `${opened.path} is an adapter itself. Give the base model as the checkpoint, and the adapter after --adapter.`,
      );
    const { merge } = await import('./adapters/merge');
    return merge(await settle(opened, reading), adapter, reading);
  }
  if (!isAdapterFile(opened.files[0]?.path)) return withRoles(await settle(opened, reading));
  try {
    return await (await import('./adapters/alone')).adapterAlone(opened);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    // An adapter that cannot be merged still shows its tensors as they are stored.
    const { message } = error;
    const problems = [...opened.problems, { severity: 'warning' as const, message }];
    return { ...withRoles(await settle(opened, reading)), architecture: error, undecoded: message, problems };
  }
}

async function settle(opened: Checkpoint, reading: HeadReading): Promise<Model> {
  const checkpoint = opened.layout === 'gguf' ? await (await import('./gguf')).importGguf(opened) : opened;
  const named = checkpoint.config?.model_type ?? checkpoint.gguf?.get('general.architecture')?.decode();
  const modelType = typeof named === 'string' ? named : undefined;
  const declared = readArchitecture(checkpoint);
  const views = checkpoint.gguf
    ? withTheirStacks(ggufViews(checkpoint.weights, declared.architecture), modelType)
    : withExpertsApart(
        isMlxFolder(checkpoint)
          ? mlxViews(checkpoint.weights, declared.architecture, modelType)
          : checkpoint.weights.map((weight) => unwrapped(weight, modelType)),
        modelType,
      );

  const stored: Model = {
    ...checkpoint,
    ...declared,
    ...indexWeights(views),
    modelType,
    knowsLayers: false,
    isDecoder: false,
  };
  return settleHead(settleDraft(stored), reading);
}

function unwrapped(weight: Weight, modelType?: string): ModelWeight {
  const alias = withPublishedName(withoutWrappers(weight.name), modelType);
  return alias === weight.name ? weight : { ...weight, alias };
}
