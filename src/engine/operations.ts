/** The table of everything the engine does. */

import type { EngineApi, EngineSettings } from '../protocol/engine';
import type { Handlers } from '../protocol/rpc';
import { useDevice } from '../tensor/device';
import { blame } from './blame';
import { formatChoices, LISTS } from './catalogues';
import { check } from './check';
import { compare } from './compare';
import { dequantize } from './dequantize';
import { inspect } from './inspect';
import { openModel, openWholeModel } from './model';
import { prepare } from './plan';
import { quantize } from './quantize';
import { saliency } from './saliency';
import { survey } from './survey';
import { train } from './train';
import { Viewer } from './viewer/viewer';

const VIEWER_MEMORY = 2 ** 29;

export function operations(settings: EngineSettings): Handlers<EngineApi> {
  useDevice(settings);
  const viewer = new Viewer(Math.min(VIEWER_MEMORY, settings.memoryBytes ?? Infinity));
  return {
    inspect: async ({ path }) => inspect(await openModel(path)),
    plan: async (request) => (await prepare(request, settings)).plan,
    choices: async ({ path }) => formatChoices(await openWholeModel(path)),
    list: ({ catalogue }) => Promise.resolve(LISTS[catalogue]()),
    tile: (request, { signal }) => viewer.tile(request, signal),
    detail: (request, { signal }) => viewer.detail(request, signal),
    input: (request) => viewer.input(request),
    probe: (request, { signal }) => viewer.probe(request, signal),

    check: async ({ path }, call) => check(await openModel(path), call),
    survey,
    quantize: (request, call) => quantize(request, settings, call),
    dequantize,
    saliency: (request, call) => saliency(request, settings, call),
    blame: (request, call) => blame(request, settings, call),
    train: (request, call) => train(request, settings, call),
    compare: (request, call) => compare(request, settings, call),
  };
}
