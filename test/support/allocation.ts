/** Allocators on their own: with made-up scores, or scoring a small model. */

import { countBits } from '../../src/formats/format';
import { parseFormat } from '../../src/formats/names';
import { partsOf } from '../../src/formats/split';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { sum } from '../../src/methods/allocation/allocator';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { finalStates, loadHead } from '../../src/model/stream';
import { scoped } from '../../src/tensor/scope';
import { rowsOf, softmax } from './running';

export const allocatorOf = (choice) => resolveRecipe({ allocator: choice }).method.allocator;

export function marketOf(shapes, menu, budget) {
  const formats = menu.map(parseFormat);
  const targets = shapes.map(([rows, columns], layer) => ({
    name: `w${layer}`,
    input: `w${layer}`,
    layer,
    shape: { rows, columns },
    format: formats[formats.length >> 1],
    menu: formats,
  }));
  const price = ({ shape }, share) =>
    sum(partsOf(shape, share).map(({ format, region }) => countBits(format, region) / 8));
  return { targets, price, budget };
}

/** The bits of each row or column, in the weight's own order. */
export function widthsOf(share, count) {
  const stored = share.bands?.flatMap((band) => new Array(band.count).fill(band.format.element.bits));
  return Array.from({ length: count }, (_, index) =>
    stored ? stored[share.order.indexOf(index)] : share.element.bits,
  );
}

/** Of the linear layers of a model. */
export async function scoringContextOf(folder, ids, menu) {
  const network = runnable(await openModel(folder));
  const formats = menu.map(parseFormat);
  const targets = [...network.parameters]
    .filter(([, { role }]) => role)
    .map(([name, { shape, role }]) => ({
      name,
      input: name,
      shape,
      layer: role.layer,
      format: formats[0],
      menu: formats,
    }));
  return { network, targets, sequences: ids.map((own) => Uint32Array.from(own)), memoryBytes: 1e9 };
}

/** The mean cross-entropy, with some of a network's weights changed. */
export async function lossWith(network, ids, change = (_, weights) => weights.share()) {
  const load = async (name) => {
    using weights = await network.load(name);
    return scoped(() => change(name, weights));
  };
  using finals = await finalStates({ ...network, load }, [Uint32Array.from(ids)], {});
  using head = await loadHead(network);
  const logits = rowsOf(
    scoped(() => head.decoder().logits(finals[0]).toArray()),
    network.architecture.vocabSize,
  );
  return -sum(ids.slice(1).map((id, position) => Math.log(softmax(logits[position])[id]))) / (ids.length - 1);
}
