/** What a transform of the whole model needs: a head of its own if it maps the residual stream, and biases for its shifts. */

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
import type { Method } from '../methods/stages';
import { streamFolds, valueSitesOf } from '../methods/transforms/stream';
import { allModules, isTied } from '../model/architecture';
import { biasShapeOf, type Linear } from '../model/modules';
import type { Problem } from '../protocol/inspection';
import { computed } from '../tensor/matrix';
import { Tensor } from '../tensor/tensor';

export function withRoomFor(given: Model, { transforms }: Method): { model: Model; problems: Problem[] } {
  const transform = transforms.find(({ modelTransform }) => modelTransform)?.modelTransform;
  if (!transform || !canRun(given)) return { model: given, problems: [] };
  const { architecture } = runnable(given);
  const mapsStream = streamFolds(architecture);
  const needsHead = mapsStream && isTied(architecture);
  const withHead = needsHead ? withOwnHead(given) : given;
  const model = transform.addsBiases ? withBiases(withHead, mapsStream) : withHead;

  const towers = new Set(model.weights.flatMap(({ place }) => place?.tower?.toLowerCase() ?? []));
  const messages = [
    needsHead &&
      `${model.name} gets a head of its own, since the final norm is folded into it. The size counts it; the bits per quantized weight do not.`,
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
  ...indexWeights([...model.listed, ...added]),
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

function withBiases(model: Model, mapsStream: boolean): Model {
  const architecture = architectureOf(model);
  const aroundValues = architecture.layers
    .flatMap(valueSitesOf)
    .flatMap(({ folds, readers }) => (folds.rotation ? [folds.rotation.module, ...readers] : []));
  const modules = mapsStream ? allModules(architecture) : aroundValues;
  return withWeights(
    model,
    modules.flatMap((module) =>
      module.kind === 'linear' && !findWeight(model, module.bias) ? zeroBias(model, module) : [],
    ),
  );
}

function zeroBias(model: Model, module: Linear): ModelWeight {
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
