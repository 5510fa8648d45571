/** What there is to choose from. */

import os from 'node:os';

import { FORMAT_CATALOGUE } from '../formats/catalogue';
import { SLOTS, STAGES } from '../methods/catalogue';
import { PRESETS } from '../methods/presets';
import type { CatalogueEntry, CATALOGUES } from '../protocol/jobs';
import { plural } from '../protocol/wording';
import { listAdapters } from '../tensor/device';
import { ALL_METRICS } from './saliency/metrics';

export const LISTS: Record<(typeof CATALOGUES)[number], () => CatalogueEntry[]> = {
  formats: () => FORMAT_CATALOGUE.map(({ name, description }) => ({ name, description })),
  methods: () => PRESETS.map(({ name, description }) => ({ name, description })),
  stages: () =>
    SLOTS.flatMap((slot) =>
      STAGES[slot].map(({ name, description, options }) => ({
        name: `${slot}=${name}`,
        description: [description, Object.keys(options).join(', ')].filter(Boolean).join(' Options: '),
      })),
    ),
  metrics: () => ALL_METRICS.map(({ name, label, description }) => ({ name, label, description })),
  devices() {
    const cpu = {
      name: 'cpu',
      description: `${os.cpus()[0]?.model.trim() ?? os.arch()}, ${plural(os.availableParallelism(), 'thread')}`,
    };
    const gpus = listAdapters()
      .slice(0, 1)
      .map(({ name, backend, software }) => ({
        name: 'gpu',
        description: `${name}, ${backend}${software ? '; a software adapter, which "auto" passes over' : ''}`,
      }));
    return [cpu, ...gpus];
  },
};
