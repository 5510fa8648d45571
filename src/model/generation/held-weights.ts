/** Every step of generation reads every weight, so as many as fit stay in memory. */

import { area } from '../../protocol/geometry';
import type { Tensor } from '../../tensor/tensor';
import { allModules } from '../architecture';
import type { Network } from '../stream';

/** The same network, which keeps what it has loaded until `bytes` are used. The rest is loaded again each time. */
export function holdingWeights(network: Network, bytes: number): Network & Disposable {
  const heights = new Map(allModules(network.architecture).map(({ weight, shape }) => [weight, shape.rows]));
  const held = new Map<string, Tensor>();
  let room = bytes;
  return {
    ...network,
    async load(parameter, rows) {
      const known = held.get(parameter);
      if (known) return known.share();
      const loaded = await network.load(parameter, rows);
      const isWhole = !rows || loaded.shape.rows === heights.get(parameter);
      const size = 4 * area(loaded.shape);
      if (isWhole && size <= room) {
        held.set(parameter, loaded.share());
        room -= size;
      }
      return loaded;
    },
    [Symbol.dispose]: () => held.forEach((tensor) => tensor[Symbol.dispose]()),
  };
}
