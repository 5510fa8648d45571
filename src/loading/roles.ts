/** Gives each weight its module, its role and its place on the map: from the architecture, or failing that from its name. */

import { allModules, type Architecture, draftModules, unusedModules } from '../model/architecture';
import { isProjection, type Module, parameterNames } from '../model/modules';
import { Failure } from '../protocol/errors';
import { transposed } from '../protocol/geometry';
import type { Place } from '../protocol/inspection';
import { transposeMatrix } from '../tensor/matrix';
import { findWeight, folderName, indexWeights, type Model, type ModelWeight } from './model';
import { guessRoles } from './naming';
import { DRAFT_LAYER } from './towers';

export function withRoles(model: Model): Model {
  // Guessing reads every name, and a known architecture often leaves none to guess.
  let guessed: ReturnType<typeof guessRoles> | undefined;
  const guess = (): ReturnType<typeof guessRoles> => (guessed ??= guessRoles(model));
  const declared =
    model.architecture instanceof Failure ? undefined : declarations(model, model.architecture);
  const describe = (weight: ModelWeight): ModelWeight => {
    const members = weight.members?.map(describe);
    const own = declared?.get(weight) ?? stackOf(weight, members) ?? guess().guesses.get(weight);
    // A spread takes several times as long, which shows with 69,000 weights.
    const described: ModelWeight = Object.assign({}, weight, own, { members });
    // A GGUF and every packed layout have turned theirs already.
    const isInOut = described.role?.transposed && !model.gguf && weight.dimensions.length === 2;
    return isInOut && described.kind === 'dense' ? transposedView(described) : described;
  };
  const indexed = indexWeights(model.listed.map(describe));
  const knowsLayers = !!model.modelType && indexed.weights.some(({ role }) => role);
  return { ...model, ...indexed, knowsLayers, isDecoder: knowsLayers && (!!declared || guess().hasDecoder) };
}

type Description = Pick<ModelWeight, 'module' | 'role' | 'place' | 'alias' | 'whyKept'>;

export const UNUSED = 'the model never reads it';

function declarations(model: Model, architecture: Architecture): Map<ModelWeight, Description> {
  const places = placesOf(architecture);
  const described = new Map<ModelWeight, Description>();
  for (const module of [...allModules(architecture), ...draftModules(architecture)]) {
    for (const parameter of parameterNames(module)) {
      const weight = findWeight(model, parameter);
      if (!weight) continue;
      const place = parameter === module.weight ? places.get(module) : undefined;
      const hasRole = place && !place.tower && module.kind === 'linear' && isProjection(module);
      const isGgufTensor = model.gguf && weight.alias;
      described.set(weight, {
        module,
        role: hasRole
          ? { layer: place.layer, fusedSet: module.fusedSet, transposed: module.isTransposed }
          : undefined,
        place: place && isGgufTensor ? { ...place, projection: module.gguf.kind } : place,
        // A bare decoder's names lack the prefix by which runtimes find its layers.
        alias: `model.${folderName(weight)}` === parameter ? parameter : weight.alias,
      });
    }
  }
  for (const parameter of unusedModules(architecture).flatMap(parameterNames)) {
    const weight = findWeight(model, parameter);
    if (weight) described.set(weight, { whyKept: UNUSED });
  }
  return described;
}

/** Of the linear modules in the layers, but for routers. A row of the map keeps one `order` in all layers. */
function placesOf({ layers, draft }: Architecture): Map<Module, Place> {
  const places = new Map<Module, Place>();
  const rows = new Map<string, number>();
  const add = (module: Module, mixer: string | undefined, tower?: string): void => {
    if (module.kind !== 'linear' || module.role === 'router' || module.layer === undefined) return;
    const row = `${mixer} ${module.label}`;
    const order = rows.get(row) ?? rows.size;
    rows.set(row, order);
    places.set(module, {
      layer: module.layer,
      projection: module.label,
      order,
      mixer,
      expert: module.expert,
      tower,
    });
  };
  const all = [...layers, ...(draft?.layers ?? [])];
  // Branch by branch, so that the mixers that take turns in one place lie next to each other.
  for (let position = 0; all.some(({ branches }) => position < branches.length); position++) {
    for (const [index, { branches }] of all.entries()) {
      const { modules = [], title } = branches[position]?.mixer ?? {};
      for (const module of modules) add(module, title, index < layers.length ? undefined : DRAFT_LAYER);
    }
  }
  for (const module of draft?.modules ?? []) add(module, undefined, DRAFT_LAYER);
  return places;
}

/** A stack lies where its first expert does. */
function stackOf({ name }: ModelWeight, members: ModelWeight[] = []): Description | undefined {
  const [first] = members;
  if (!first?.place) return undefined;
  const projection = name.replace(/\.weight$/, '').replace(/^.*\.(?=experts\.)|^blk\.\d+\./, '');
  return { role: first.role, place: { ...first.place, projection, expert: undefined } };
}

function transposedView(weight: ModelWeight & { kind: 'dense' }): ModelWeight {
  const shape = transposed(weight.shape);
  return {
    ...weight,
    shape,
    dimensions: [shape.rows, shape.columns],
    values: transposeMatrix(weight.values),
  };
}
