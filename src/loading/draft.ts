/** A family declares its draft layers, and the tensors say whether this checkpoint has them. */

import { draftModules } from '../model/architecture';
import type { Module } from '../model/modules';
import { Failure } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { someOf } from '../protocol/wording';
import { readArchitecture } from './architecture';
import { findWeight, type Model } from './model';

export function settleDraft(model: Model): Model {
  const { architecture, path } = model;
  if (architecture instanceof Failure || !architecture.draft) return model;
  const { optional = [] } = architecture.draft;
  const isStored = (module: Module): boolean =>
    !optional.includes(module) || !!findWeight(model, module.weight);
  const draft = { ...architecture.draft, modules: architecture.draft.modules.filter(isStored) };
  const modules = draftModules({ ...architecture, draft });
  const missing = modules.filter(({ weight }) => !findWeight(model, weight)).map(({ weight }) => weight);
  if (missing.length === 0) return { ...model, architecture: { ...architecture, draft } };

  const isPartial = missing.length < modules.length;
  const fault = isPartial
    ? `has only part of its draft layer: ${someOf(missing)} ${missing.length === 1 ? 'is' : 'are'} missing`
    : 'has no draft layer, though its config announces one. transformers drops it whenever it saves a model';
  const message = `${path} ${fault}. The model runs, but runtimes cannot speculate with it. Copy the draft layer's tensors from the model that this one was made from.`;
  // A missing shard has a warning of its own.
  const isNews = model.missing.length === 0 && (isPartial || architecture.draft.isAnnounced);
  const problems: Problem[] = isNews ? [{ severity: 'warning', message }] : [];
  return {
    ...model,
    architecture: { ...architecture, draft: undefined },
    problems: [...model.problems, ...problems],
  };
}

/** A settled model under a changed config. Its family declares the draft layer anew, and any warning has been given. */
export function withConfig(model: Model, config: Model['config']): Model {
  const declared = { ...model, config, ...readArchitecture({ ...model, config }) };
  return { ...settleDraft(declared), problems: model.problems };
}
