/** The tensors of a GGUF as transformers holds them: under its names, in its orders, and with each expert apart. */

import type { Weight } from '../checkpoint/checkpoint';
import { ggufWeight, halfOf, layerOfStack } from '../checkpoint/layouts/ggml/reader';
import { type Basis, fromBasis } from '../formats/basis';
import { QuantizedWeight } from '../formats/quantized';
import { allModules, type Architecture, draftModules, unusedModules } from '../model/architecture';
import { biasShapeOf, type GgufMapping, ggufMappingOf, type Module, parameterNames } from '../model/modules';
import { Failure } from '../protocol/errors';
import { sameShape } from '../protocol/geometry';
import { mapMatrix, type Matrix } from '../tensor/matrix';
import { joinPieces } from './gguf-pieces';
import type { ModelWeight } from './model';

export function ggufViews(weights: Weight[], architecture: Architecture | Failure): ModelWeight[] {
  if (architecture instanceof Failure) return weights;
  const owners = new Map<string, Owner[]>();
  const modules = [
    ...allModules(architecture),
    ...draftModules(architecture),
    ...unusedModules(architecture),
  ];
  for (const module of modules) {
    for (const parameter of parameterNames(module)) {
      const mapping = ggufMappingOf(module, parameter);
      const sharing = owners.get(mapping.name) ?? [];
      sharing.push({ module, parameter, mapping });
      owners.set(mapping.name, sharing);
    }
  }
  const stored = new Map(weights.map((weight) => [weight.name, weight]));
  const ofPieces = new Map(
    modules.flatMap((module) => {
      const { pieces } = module.gguf;
      const joined = pieces && joinPieces(module, pieces, stored);
      return joined ? pieces.map(({ name }, index) => [name, index === 0 ? [joined] : []] as const) : [];
    }),
  );
  return weights.map((weight) => {
    const members = ofPieces.get(weight.name) ?? halvesOf(weight, owners);
    return members ? { ...weight, members: [...members] } : viewOf(weight, owners.get(weight.name) ?? []);
  });
}

/** llama.cpp's converter may fuse the stacks of gate and up. */
function halvesOf(
  { name, dimensions, entries: [entry] }: Weight,
  owners: Map<string, Owner[]>,
): Weight[] | undefined {
  if (!name.endsWith('.ffn_gate_up_exps.weight') || !entry) return undefined;
  const halves = ['gate', 'up'].map((half) => owners.get(name.replace('gate_up', half)) ?? []);
  const { rows = 0, columns } = halves[0]?.[0]?.module.shape ?? {};
  if (String(dimensions) !== String([halves[0]?.length, 2 * rows, columns])) return undefined;
  return halves.flatMap((experts, half) =>
    experts.map(({ parameter }, index) => ggufWeight(halfOf(layerOfStack(entry, index, parameter), half))),
  );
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
    const isWhole =
      weight.dimensions.length === (parameter === module.weight ? 3 : 2) &&
      weight.dimensions[0] === owners.length;
    if (!isWhole) return weight;
    return {
      ...weight,
      members: owners.map((own, index) => ggufWeight(layerOfStack(entry, index, own.parameter))),
    };
  }

  const isWeight = parameter === module.weight;
  const expected = isWeight ? module.shape : biasShapeOf(module);
  if (
    mapping.dimensions &&
    String(weight.dimensions) === String(mapping.dimensions) &&
    weight.kind === 'dense'
  ) {
    const reshaped = ggufWeight({ ...entry, dimensions: module.dimensions });
    return viewOf(reshaped, [{ ...owner, mapping: { ...mapping, dimensions: undefined } }]);
  }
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
