/** What a page may ask of the extension. */

import path from 'node:path';

import type { EngineApi, Queries } from '../protocol/engine';
import { hasErrors } from '../protocol/inspection';
import type { PageApi } from '../protocol/page';
import type { Call, Handlers } from '../protocol/rpc';
import { copyCommandLine, saveComparison, savePicture, saveTable } from './exports';
import type { FileWatch } from './file-watch';
import { download } from './hub';
import { metadataHandlers } from './metadata';
import { reportingFailures } from './notices';
import type { Contents } from './panels';
import { chooseText } from './pickers';
import { quantizeByPicks, saysHow } from './quantize';
import { openQuantizePage } from './quantize-page';
import { recipeHandlers } from './recipe-editor';
import { chooseCandidate } from './recipe-picker';
import { Training } from './training';
import type { Workbench } from './workbench';
import { splitAdapter } from '../protocol/merged';

/** `watch` is given the files that the page has read. */
export function pageHandlers(
  workbench: Workbench,
  { page, choices, recipe, training = new Training() }: Contents,
  watch: FileWatch,
): Handlers<PageApi> {
  const { engine, panels, findings } = workbench;
  const asking =
    <Name extends keyof Queries>(name: Name) =>
    (input: EngineApi[Name]['input'], { signal }: Call) =>
      engine.ask(name, input, signal);
  return {
    page: () => Promise.resolve({ page, choices }),
    async inspectCompactly(input, { signal }) {
      const model = await engine.ask('inspectCompactly', input, signal).catch((error: unknown) => {
        watch.add(...Object.values(splitAdapter(input.path)));
        throw error;
      });
      // A shard that is missing arrives in the folder.
      if (!model.isRemote)
        watch.add(
          ...model.files,
          path.join(splitAdapter(model.path).base, 'config.json'),
          ...(hasErrors(model.problems) ? [path.dirname(model.files[0] ?? model.path)] : []),
        );
      return model;
    },
    results: (input, { signal }) => (watch.add(input.file), engine.ask('results', input, signal)),
    choices: asking('choices'),
    runtimes: asking('runtimes'),
    tile: asking('tile'),
    detail: asking('detail'),
    probe: asking('probe'),
    list: asking('list'),
    input: asking('input'),
    items: asking('items'),
    allocate: asking('allocate'),
    frontier: asking('frontier'),
    explore: asking('explore'),

    saliency: (input, call) => engine.run('saliency', { ...input, out: undefined }, call),
    blame: (input, call) => engine.run('blame', input, call),
    usage: (input, call) => engine.run('usage', input, call),
    compare: (input, call) => engine.run('compare', input, call),
    async survey(input, call) {
      const survey = await engine.run('survey', input, call);
      findings.publish(await engine.ask('inspectCompactly', input), survey.problems);
      return survey;
    },

    open: (other) => panels.open(other),
    pickText: chooseText,
    pickCandidate: ({ source, path: model }) => chooseCandidate(engine, model, source),
    pickFormat: ({ path: model }) => reportingFailures(() => quantizeByPicks(workbench, model)),
    startQuantize: ({ path: model = page.path, ...known }) =>
      reportingFailures(() =>
        saysHow(known) ? quantizeByPicks(workbench, model, known) : openQuantizePage(workbench, model),
      ),
    startDownload: () => reportingFailures(() => download(workbench, page.path)),
    exportPicture: (request) => reportingFailures(() => savePicture(engine, request)),
    exportTable: (table) => reportingFailures(() => saveTable(table)),
    exportReport: (request) => reportingFailures(() => saveComparison(engine, request)),
    copyCommand: copyCommandLine,
    ...metadataHandlers(workbench, watch),
    ...recipeHandlers(workbench, recipe),
    ...training.handlers,
  };
}
