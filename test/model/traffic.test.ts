import { expect, onTestFinished, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { loadLayer } from '../../src/model/stream';
import { addon } from '../../src/tensor/addon';
import { useDevice } from '../../src/tensor/device';
import { owning } from '../../src/tensor/scope';
import { differentiate } from '../../src/tensor/tape';
import { Tensor } from '../../src/tensor/tensor';
import { SAMPLE } from '../support/running';

test.skipIf(process.env.QUANTLENS_SKIP_GPU)(
  'a block goes forwards and backwards on the GPU with nothing read back',
  async () => {
    useDevice({ device: 'gpu' });
    onTestFinished(() => useDevice({ device: 'cpu' }));
    const network = runnable(await openModel(SAMPLE));
    const [layer] = network.architecture.layers;
    using stage = await loadLayer(network, layer);
    using x = Tensor.uniform({ rows: 40, columns: network.architecture.hiddenSize }, 1);
    const before = addon().gpuTraffic();
    using gradients = owning(
      differentiate(
        [x, ...stage.parameters.values()],
        () => stage.decoder().layer(layer, x),
        (y) => y,
      ),
    );
    const after = addon().gpuTraffic();
    expect([after.readBacks - before.readBacks, after.dispatches > before.dispatches]).toEqual([0, true]);
    expect(gradients[0].reduce('norm')).toBeGreaterThan(0);
    expect(addon().gpuTraffic().readBacks).toBe(after.readBacks + 1);
  },
);
