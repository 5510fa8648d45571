/** The table of everything the engine does. Each operation is loaded when first called, so that a listing starts quickly. */

import path from 'node:path';

import { asHubPath } from '../checkpoint/hub/address';
import { cachedModels } from '../checkpoint/hub/cached';
import { checkpointsIn } from '../checkpoint/locate';
import { measure } from '../checkpoint/sources';
import type { Model } from '../loading/model';
import { openModel, openWholeModel, refuseUnsound } from '../loading/open';
import { withFreeMemory } from '../plan/machine';
import { compactInspection } from '../protocol/compact';
import type { EngineApi, EngineSettings } from '../protocol/engine';
import type { Progress } from '../protocol/jobs';
import type { Call, Handlers } from '../protocol/rpc';
import { useDevice } from '../tensor/device';
import { allowPrecision } from '../tensor/precision';
import { withinBudget } from './budget';
import { trimCache, withCache } from './cache/bounds';
import { cacheFolder } from './cache/store';
import { explainingGpuFailures, withFallback } from './fallback';
import { inspect, listItems } from './inspect';
import { OpenModels } from './viewer/models';
import type { Viewer } from './viewer/viewer';

const VIEWER_MEMORY = 2 ** 29;

export function operations(settings: EngineSettings): Handlers<EngineApi> {
  useDevice(settings);
  allowPrecision(settings.precision);
  const models = new OpenModels();
  let opened: Promise<Viewer> | undefined;
  const viewer = (): Promise<Viewer> =>
    (opened ??= import('./viewer/viewer').then(
      ({ Viewer }) => new Viewer(Math.min(VIEWER_MEMORY, settings.memoryBytes ?? Infinity), models),
    ));
  /** For planning. The model may be on the Hub, and stays open with its tokenizer for the next question. */
  const headersOf = async (request: { path: string }): Promise<Model> =>
    refuseUnsound((await models.open(request.path)).model);
  /** For a job that may run a model. */
  const budgeted =
    <Input, Update extends Progress, Result extends object>(
      job: (request: Input, own: EngineSettings, call: Call<Update>) => Promise<Result>,
    ) =>
    (request: Input, call: Call<Update>): Promise<Result> =>
      withinBudget(settings, call, (own, watched) =>
        withCache(own, () => withFallback(own, watched, () => job(request, own, watched))),
      );
  const handlers: Handlers<EngineApi> = {
    inspect: async (request) => inspect(await openModel(request.path)),
    inspectCompactly: async (request) =>
      compactInspection(await inspect((await models.reopen(request.path)).model)),
    items: listItems,
    chatTemplates: async (request) => (await import('./metadata/template-files')).readTemplates(request),
    async checkpoints(request) {
      const given = asHubPath(request.path) ?? request.path;
      const names = (await measure(given)) === 'folder' ? await checkpointsIn(given) : [];
      return names.length > 1 ? names.map((name) => path.join(given, name)) : [given];
    },
    cachedModels,
    async cache({ clear }) {
      const before = await trimCache(Infinity);
      const bytes = clear ? await trimCache(0) : before;
      return { folder: cacheFolder(), bytes, freed: before - bytes };
    },
    recipe: async ({ file, text }) => (await import('../plan/recipe-file')).readRecipeFile(file, text),
    async plan(request, { signal }) {
      const { asOnlyMember, planSet } = await import('./quantize/opening');
      return asOnlyMember(await planSet(request, withFreeMemory(settings), signal));
    },
    planSet: async (request, { signal }) =>
      (await import('./quantize/opening')).planSet(request, withFreeMemory(settings), signal),
    checkExport: async (request) => (await import('../checkpoint/output/file')).checkExport(request),
    choices: async (request) =>
      (await import('./choices')).formatChoices(
        await openWholeModel(request.path),
        request.only,
        request.runtime,
      ),
    runtimes: async (request) => (await import('./choices')).runtimeChoices(await headersOf(request)),
    checkFormat: async ({ format }) => (await import('./choices')).checkFormat(format),
    methods: async (request) => (await import('./choices')).methodChoices(request),
    async outputKind(request) {
      const { resolveRequest } = await import('../plan/recipe-file');
      const { outputKindOf } = await import('../plan/scheme');
      return outputKindOf((await models.open(request.path)).model, request, await resolveRequest(request));
    },
    allocate: async (request, { signal }) =>
      (await import('./allocation/forecast')).allocate(await headersOf(request), request, signal),
    frontier: async (request, { signal }) =>
      (await import('./allocation/forecast')).frontier(await headersOf(request), request, signal),
    async costs(request, { signal }) {
      const { costsOf } = await import('./quantize/costs');
      return costsOf(await headersOf(request), request, withFreeMemory(settings), signal);
    },
    score: budgeted(async (request, own, call) =>
      (await import('./allocation/sessions')).score(request, own, call),
    ),
    card: budgeted(async (request, own, call) => (await import('./card/card')).writeCard(request, own, call)),
    explore: async (request, { signal }) => (await import('./explore')).explore(request, settings, signal),
    list: async ({ catalogue }) => (await import('./catalogues')).LISTS[catalogue](),
    tile: async (request, { signal }) => (await viewer()).tile(request, signal),
    detail: async (request, { signal }) => (await viewer()).detail(request, signal),
    input: async (request) => (await viewer()).input(request),
    probe: async (request, { signal }) => (await viewer()).probe(request, signal),

    check: async (request, call) => (await import('./checks/scan')).check(request, call),
    survey: async (request, call) => (await import('./checks/scan')).survey(request, call),
    quantize: budgeted(async (request, own, call) =>
      (await import('./quantize/quantize')).quantize(request, own, call),
    ),
    quantizeSet: budgeted(async (request, own, call) =>
      (await import('./quantize/quantize')).quantizeSet(request, own, call),
    ),
    dequantize: budgeted(async (request, _, call) =>
      (await import('./dequantize')).dequantize(request, call),
    ),
    metadata: async (request, call) => (await import('./metadata/metadata')).editMetadata(request, call),
    download: async (request, call) => (await import('./download')).download(request, call),
    saliency: budgeted(async (request, own, call) =>
      (await import('./saliency/saliency')).saliency(request, own, call),
    ),
    blame: budgeted(async (request, own, call) =>
      (await import('./saliency/blame')).blame(request, own, call),
    ),
    usage: budgeted(async (request, own, call) =>
      (await import('./saliency/usage')).usage(request, own, call),
    ),
    imatrix: budgeted(async (request, own, call) => (await import('./imatrix')).imatrix(request, own, call)),
    tensorTypes: budgeted(async (request, own, call) =>
      (await import('./tensor-types')).tensorTypes(request, own, call),
    ),
    train: budgeted(async (request, own, call) => (await import('./train')).train(request, own, call)),
    results: async ({ file }) => (await import('./sweep/files')).readResults(file),
    sweep: budgeted(async (request, own, call) => (await import('./sweep/sweep')).sweep(request, own, call)),
    compare: budgeted(async (request, own, call) =>
      (await import('./compare/compare')).compare(request, own, call),
    ),
    plot: budgeted(async (request, own, call) => (await import('./exports/plot')).plot(request, own, call)),
    benchDevices: async (_, call) => (await import('./devices')).benchDevices(settings, call),
    draw: async (request) => (await import('./exports/images')).saveDrawing(request),
    report: async (request) => (await import('./exports/report')).saveReport(request),
  };
  return explainingGpuFailures(handlers, () => (opened = undefined));
}
