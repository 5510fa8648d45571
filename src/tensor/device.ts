/** The device on which new tensors are made. Results stay on the device of their inputs. */

import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import { type Adapter, addon, type DeviceName, useThreads } from './addon';

type DeviceSettings = Pick<EngineSettings, 'device' | 'threads'>;

let settings: DeviceSettings = { device: 'cpu' };
let chosen: DeviceName | undefined;

/** Takes effect with the next tensor, because looking for a GPU loads its driver. */
export function useDevice(wanted: DeviceSettings): void {
  useThreads(wanted.threads ?? 0);
  settings = wanted;
  chosen = undefined;
}

export function currentDevice(): DeviceName {
  return (chosen ??= choose(settings));
}

/** Best first. */
export function listAdapters(): Adapter[] {
  return addon().listAdapters();
}

function choose({ device }: DeviceSettings): DeviceName {
  const [best] = device === 'cpu' ? [] : listAdapters();
  if (device === 'gpu' && !best) {
    throw badInput(
      'No Vulkan, Metal or DirectX 12 adapter was found. Install a GPU driver, or set the device to "cpu".',
    );
  }
  if (!best || (best.software && device === 'auto')) return 'cpu';
  addon().openGpu();
  return 'gpu';
}
