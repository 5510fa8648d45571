/** What a method's transforms need: a head of its own if one maps the residual stream, and biases for shifts. */

import { untied } from '../loading/head';
import {
  architectureOf,
  canRun,
  findWeight,
  folderName,
  indexWeights,
  type Model,
  type ModelWeight,
  weightNamed,
} from '../loading/model';
import { runnable } from '../loading/network';
import type { Method, Transform } from '../methods/stages';
import { streamFolds } from '../methods/transforms/stream';
import { isTied } from '../model/architecture';
import { biasShapeOf, type Module } from '../model/modules';
import type { Problem } from '../protocol/inspection';
import { computed } from '../tensor/matrix';
import { Tensor } from '../tensor/tensor';

export function withRoomFor(given: Model, { transforms }: Method): { model: Model; problems: Problem[] } {
  const mapsModel = transforms.some(({ modelTransform }) => modelTransform);
  const needsRoom = mapsModel || transforms.some(({ needsBiases }) => needsBiases);
  if (!needsRoom || !canRun(given)) return { model: given, problems: [] };
  const { architecture } = runnable(given);
  const mapsStream = mapsModel && streamFolds(architecture);
  const needsHead = mapsStream && isTied(architecture);
  const withHead = needsHead ? withOwnHead(given) : given;
  const model = withBiases(withHead, transforms);

  const towers = new Set(model.weights.flatMap(({ place }) => place?.tower?.toLowerCase() ?? []));
  const messages = [
    needsHead &&
      `${model.name} gets a head of its own, since the final norm is folded into it. The true bits count it.`,
    mapsStream &&
      towers.size > 0 &&
      `This method changes the basis of the residual stream, and the ${[...towers].join(' and the ')} of ${model.name} ${towers.size > 1 ? 'stay' : 'stays'} in the old one. Use the result for plain text only, or choose a method such as gptq.`,
  ];
  return {
    model,
    problems: messages.flatMap((message): Problem[] => (message ? [{ severity: 'warning', message }] : [])),
  };
}

const withWeights = (model: Model, added: ModelWeight[]): Model => ({
  ...model,
  ...indexWeights([...model.listed, ...added.map((weight) => ({ ...weight, isAdded: true }))]),
});

function withOwnHead(given: Model): Model {
  const { draft, embedding } = architectureOf(given);
  const model = untied(given);
  const architecture = { ...architectureOf(model), draft };
  const head = {
    ...weightNamed(model, embedding.weight),
    name: architecture.head.weight,
    alias: undefined,
    module: architecture.head,
  };
  return withWeights({ ...model, architecture }, [head]);
}

function withBiases(model: Model, transforms: Transform[]): Model {
  const modules = new Set(
    transforms.flatMap(({ needsBiases }) => needsBiases?.(architectureOf(model)) ?? []),
  );
  const lacking = [...modules].filter(({ bias }) => bias && !findWeight(model, bias));
  return withWeights(
    model,
    lacking.map((module) => zeroBias(model, module)),
  );
}

function zeroBias(model: Model, module: Module): ModelWeight {
  const shape = biasShapeOf(module);
  return {
    kind: 'dense',
    name: folderName(weightNamed(model, module.weight)).replace(/weight$/, 'bias'),
    module,
    dtype: 'F32',
    dimensions: [shape.columns],
    shape,
    entries: [],
    values: computed(shape, () => Tensor.zeros(shape)),
  };
}
