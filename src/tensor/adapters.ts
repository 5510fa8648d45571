/** The GPU adapters of this machine: which one a choice names, how much it holds, and whether it is worth having. */

import os from 'node:os';

import { DEVICE_HINT, isDeviceChoice } from '../protocol/devices';
import { badInput, badUsage } from '../protocol/errors';
import { formatBytes, parseSize } from '../protocol/wording';
import { type AdapterInfo, addon } from './addon';

export interface Adapter extends AdapterInfo {
  /** Its place in the list. */
  index: number;
}

/** Most cards of the last ten years have at least this. */
const ASSUMED_VIDEO_MEMORY = 4e9;

/** Best first. Looking for them loads their drivers. */
export function listAdapters(): Adapter[] {
  const adapters = addon()
    .listAdapters()
    .map((info, index) => ({ ...info, index }));
  const given = process.env.QUANTLENS_GPU;
  return given && adapters.length > 0 ? [givenAdapter(adapters, given)] : adapters;
}

/** A scheduler counts a machine's cards, and not the integrated or software adapters beside them. */
function givenAdapter(adapters: Adapter[], given: string): Adapter {
  const cards = adapters.filter(({ kind }) => kind === adapters[0]?.kind);
  // A container may know its only card by a UUID.
  const isOnlyCard = cards.length === 1 && given.startsWith('GPU-');
  const found = isOnlyCard ? cards[0] : cards.find((_, place) => String(place) === given);
  if (found) return found;
  const known = cards.map(({ name }, place) => `${place} (${name})`).join(', ');
  throw badInput(
    `This job was given the GPU "${given}" (QUANTLENS_GPU), and the machine has ${known}. Name its GPUs by those numbers, or set the device to "cpu".`,
  );
}

/** The adapter of a choice that begins with "gpu". Of several that match a name, it is the best. */
export function findAdapter(choice: string): Adapter {
  if (!isDeviceChoice(choice)) throw badUsage(`"${choice}" is not a device. ${DEVICE_HINT}`);
  const adapters = listAdapters();
  if (adapters.length === 0)
    throw badInput(
      'No Vulkan, Metal or DirectX 12 adapter was found. Install a GPU driver, or set the device to "cpu".',
    );
  const wanted = choice.slice('gpu:'.length).toLowerCase();
  // A longer number is a model's, as in gpu:4090.
  const isIndex = /^\d\d?$/.test(wanted);
  const found = adapters.find(({ index, name }) =>
    isIndex ? index === Number(wanted) : name.toLowerCase().includes(wanted),
  );
  if (found) return found;
  const known = adapters.map(({ index, name }) => `gpu:${index} (${name})`).join(', ');
  throw badInput(`There is no device "${choice}". The adapters are ${known}.`);
}

/**
 * Why "auto" leaves it alone, if it does. It goes by the kind and not by a timing, so that a job
 * runs on the same device each time, and gives the same bytes.
 */
export function whyPassedOver({ kind, backend, name }: Adapter): string | undefined {
  const isAppleSilicon = backend === 'Metal' && name.startsWith('Apple');
  if (kind === 'discrete' || (kind === 'integrated' && isAppleSilicon)) return undefined;
  if (kind === 'software') return 'a software adapter';
  return kind === 'integrated' ? 'an integrated GPU' : 'of an unknown kind';
}

/** The user's own limit on video memory. */
export function videoMemoryLimit(): number | undefined {
  const typed = process.env.QUANTLENS_GPU_MEMORY;
  const bytes = typed ? parseSize(typed) : undefined;
  if (typed && !bytes) throw badUsage(`QUANTLENS_GPU_MEMORY is "${typed}". Give a size such as 8GB.`);
  return bytes;
}

/** What a job may hold on an adapter, and in words, how that is known. */
export function videoMemory({ kind, memoryBytes }: Adapter): { bytes: number; text: string } {
  const known = (bytes: number, how: string): { bytes: number; text: string } => ({
    bytes,
    text: `${formatBytes(bytes)} (${how})`,
  });
  const limit = videoMemoryLimit();
  if (limit) return known(limit, 'set by QUANTLENS_GPU_MEMORY');
  // Such an adapter reports only what is set aside for it, and can take much more.
  if (kind === 'integrated' || kind === 'software')
    return known(os.totalmem() / 2, 'assumed: half of the system memory');
  return memoryBytes ? known(memoryBytes, 'by its driver') : known(ASSUMED_VIDEO_MEMORY, 'assumed');
}
