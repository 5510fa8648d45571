/** What running a model needs, and what is left for the states that it keeps. */

import os from 'node:os';

import type { Method } from '../../methods/stages';
import { embeddingModules, headModules, layerModules, type ModuleSpec } from '../../model/stages';
import { costs, countTokens, LOGITS_AT_ONCE, type Sequence } from '../../model/stream';
import type { EngineSettings } from '../../protocol/engine';
import { area } from '../../protocol/geometry';
import { refuseOnErrors } from '../model';
import { BASE_MEMORY, memoryProblems } from '../planning/resources';
import type { Runnable } from './network';

/** A stage is held twice: with its sums, or beside another model's. Refuses a run that cannot fit. */
export function spareMemory(
  { architecture, model }: Runnable,
  sequences: readonly Sequence[],
  settings: EngineSettings,
): number {
  const { layers, width, vocabulary } = architecture;
  const longest = Math.max(...sequences.map(({ length }) => length));
  const floats = (modules: ModuleSpec[]): number =>
    modules.reduce((sum, { shape }) => sum + 2 * area(shape), 0);
  const working = (modules: ModuleSpec[]): number =>
    4 * longest * modules.reduce((sum, { kind, shape }) => sum + (kind === 'linear' ? shape.rows : 0), 0);
  const stages = [
    floats(embeddingModules(architecture)),
    floats(headModules(architecture)) + 3 * Math.min(LOGITS_AT_ONCE, longest * vocabulary),
    ...layers
      .map((layer) => layerModules(architecture, layer))
      .map((modules) => floats(modules) + Math.min(working(modules), 64 * longest * width)),
  ];
  const needed = BASE_MEMORY + 4 * (Math.max(...stages) + 3 * countTokens(sequences) * width);
  refuseOnErrors(memoryProblems(model, needed, settings));
  return settings.memoryBytes ? settings.memoryBytes - needed : (os.totalmem() - needed) / 4;
}

/** A block twice over; the streams with the widest input between them; that input's moments and their factorization. */
export function walkingMemory(
  { architecture }: Runnable,
  sequences: readonly Sequence[],
  { target, tuning }: Method,
): number {
  const linears = architecture.layers.map((layer) =>
    layerModules(architecture, layer).filter(({ kind }) => kind === 'linear'),
  );
  const block = Math.max(
    ...linears.map((modules) => modules.reduce((sum, { shape }) => sum + area(shape), 0)),
  );
  const widest = linears.flat().reduce((most, { shape }) => Math.max(most, shape.columns), 0);
  const streams = (target ? 2 : 1) * countTokens(sequences) * (3 * architecture.width + widest);
  const working = Math.max(
    architecture.vocabulary * architecture.embedding.width,
    4 * block + (target ? 14 : 7) * widest ** 2,
  );
  return 2 * BASE_MEMORY + 4 * (streams + working) + (tuning ? 3 * costs(architecture).layers : 0);
}
