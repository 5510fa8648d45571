/** The tensors of a GGUF as transformers holds them: under its names, in its orders, and with each expert apart. */

import type { Weight } from '../checkpoint/checkpoint';
import { ggufWeight, layerOfStack } from '../checkpoint/layouts/ggml/reader';
import { type Basis, fromBasis } from '../formats/basis';
import { QuantizedWeight } from '../formats/quantized';
import { allModules, type Architecture, draftModules } from '../model/architecture';
import { biasShapeOf, type GgufMapping, ggufMappingOf, type Module, parameterNames } from '../model/modules';
import { Failure } from '../protocol/errors';
import { sameShape } from '../protocol/geometry';
import { mapMatrix, type Matrix } from '../tensor/matrix';
import type { ModelWeight } from './model';

export function ggufViews(weights: Weight[], architecture: Architecture | Failure): ModelWeight[] {
  if (architecture instanceof Failure) return weights;
  const owners = new Map<string, Owner[]>();
  for (const module of [...allModules(architecture), ...draftModules(architecture)]) {
    for (const parameter of parameterNames(module)) {
      const mapping = ggufMappingOf(module, parameter);
      const sharing = owners.get(mapping.name) ?? [];
      sharing.push({ module, parameter, mapping });
      owners.set(mapping.name, sharing);
    }
  }
  return weights.map((weight) => viewOf(weight, owners.get(weight.name) ?? []));
}

interface Owner {
  module: Module;
  parameter: string;
  mapping: GgufMapping;
}

function viewOf(weight: Weight, owners: Owner[]): ModelWeight {
  const [owner] = owners;
  const [entry] = weight.entries;
  if (!owner || !entry || entry.bytes === 0) return weight;
  const { module, parameter, mapping } = owner;
  if (module.expert !== undefined) {
    const isWhole = weight.dimensions.length === 3 && weight.dimensions[0] === owners.length;
    if (!isWhole) return weight;
    return {
      ...weight,
      members: owners.map((own, index) => ggufWeight(layerOfStack(entry, index, own.parameter))),
    };
  }

  const isWeight = parameter === module.weight;
  const expected = isWeight ? module.shape : biasShapeOf(module);
  const isPackedVector = weight.kind === 'packed' && weight.dimensions.length === 1;
  // A tensor of another shape is left as it is. Running the model will say what is wrong with it.
  if (!sameShape(weight.shape, expected) || isPackedVector) return { ...weight, alias: parameter };
  const ordered = withColumnsInOrder(
    mapping.rowOrder ? ggufWeight(entry, mapping.rowOrder) : weight,
    mapping.columnOrder,
  );
  const { fromGguf } = mapping.values ?? {};
  return {
    ...(fromGguf && ordered.kind === 'dense'
      ? { ...ordered, values: mapMatrix(ordered.values, fromGguf), isVerbatim: false }
      : ordered),
    dimensions: isWeight ? module.dimensions : weight.dimensions,
    alias: parameter,
  };
}

/** Its blocks stay as they are stored, in the basis of a permutation. */
function withColumnsInOrder(weight: Weight, order?: Uint32Array): Weight {
  if (!order) return weight;
  const basis: Basis = [{ kind: 'permutation', order }];
  const inOrder = (values: Matrix): Matrix => mapMatrix(values, (band) => fromBasis(band, basis));
  if (weight.kind === 'dense') return { ...weight, values: inOrder(weight.values), isVerbatim: false };
  return {
    ...weight,
    reorders: 'columns',
    values: weight.values && inOrder(weight.values),
    async load() {
      const { shape, parts } = await weight.load();
      return new QuantizedWeight(shape, parts, { basis });
    },
  };
}
