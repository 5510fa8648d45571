import * as vscode from 'vscode';

import { formatBytes } from '../protocol/wording';
import { CheckpointList } from './checkpoint-list';
import { EditorEngine } from './engine';
import { copyCommandLine } from './exports';
import { check, checkForRuntime, Diagnostics, placeIn } from './findings';
import { chooseLocalOrHubModel, openHubModel } from './hub';
import { writeImatrix } from './imatrix';
import { JobList, type ListedJob } from './job-list';
import { log } from './log';
import { editMetadata } from './metadata';
import { SAMPLE_MODEL, trackModels } from './models';
import { reportingFailures } from './notices';
import { pageHandlers } from './page-calls';
import { Pairing } from './pairing';
import { PAGE_VIEW, Panels } from './panels';
import { chooseModel } from './pickers';
import { quantizeByPicks, runRecipe } from './quantize';
import { openQuantizePage, QUANTIZE_EDITOR } from './quantize-page';
import { RecipeRuns } from './recipe-runs';
import { readSettings, SECTION } from './settings';
import type { Workbench } from './workbench';

const KEEP_ALIVE = { webviewOptions: { retainContextWhenHidden: true } };

/** The walkthrough's buttons say which view to open it in. */
const openSample = ({ panels }: Workbench, view?: string): Promise<void> =>
  panels.open({ kind: view === 'saliency' || view === 'compare' ? view : 'inspector', path: SAMPLE_MODEL });

async function clearCache({ engine }: Workbench): Promise<void> {
  const { bytes, freed } = await engine.ask('cache', { clear: true });
  const kept = bytes > 0 ? ` Running jobs are using another ${formatBytes(bytes)}.` : '';
  void vscode.window.showInformationMessage(`Freed ${formatBytes(freed)} of the cache.${kept}`);
}

function commands(workbench: Workbench, checkpoints: CheckpointList, jobs: JobList): vscode.Disposable[] {
  const [{ panels }, pairing] = [workbench, new Pairing(workbench)];
  const command = <Given>(name: string, action: (given?: Given) => unknown): vscode.Disposable =>
    vscode.commands.registerCommand(`quantlens.${name}`, (given?: Given) =>
      reportingFailures(async () => await action(given)),
    );
  const onModel = (name: string, action: (path: string) => unknown): vscode.Disposable =>
    command(name, async (uri?: vscode.Uri) => {
      const path = uri?.fsPath ?? panels.activeModel ?? (await chooseModel('Choose a model'));
      if (path) await action(path);
    });
  const toQuantizePage = async (uri?: vscode.Uri): Promise<void> => {
    const path = uri?.fsPath ?? panels.activeModel ?? (await chooseLocalOrHubModel(workbench.engine));
    if (path) await openQuantizePage(workbench, path);
  };
  return [
    onModel('inspect', (path) => panels.open({ kind: 'inspector', path })),
    onModel('compare', (path) => panels.open({ kind: 'compare', path })),
    onModel('saliency', (path) => panels.open({ kind: 'saliency', path })),
    command('quantize', toQuantizePage),
    // It opened a page of its own once, and keybindings may name it.
    command('allocate', toQuantizePage),
    onModel('quantizeToFormat', (path) => quantizeByPicks(workbench, path)),
    onModel('check', (path) => check(workbench, path)),
    onModel('checkRuntime', (path) => checkForRuntime(workbench, path)),
    onModel('imatrix', (path) => writeImatrix(workbench, path)),
    onModel('selectForCompare', (path) => pairing.select(path)),
    onModel('compareWithSelected', (path) => pairing.compareWith(path)),
    command('editMetadata', (uri?: vscode.Uri) => editMetadata(workbench, uri)),
    command('explore', () => panels.open({ kind: 'explorer', path: '' })),
    command('openSample', (view?: string) => openSample(workbench, view)),
    command('openHubModel', () => openHubModel(workbench)),
    command('runRecipe', (uri?: vscode.Uri) => runRecipe(workbench, uri)),
    command('refreshCheckpoints', () => checkpoints.refresh()),
    command('cancelJob', (job?: ListedJob) => job?.controller.abort()),
    command('copyJobCommand', (job?: ListedJob) => job && copyCommandLine(job.action)),
    command('clearJobs', () => jobs.clearFinished()),
    command('clearCache', () => clearCache(workbench)),
    command('showLog', () => log.show()),
  ];
}

function editors({ panels }: Workbench): vscode.Disposable[] {
  return [
    vscode.window.registerWebviewPanelSerializer(PAGE_VIEW, panels),
    vscode.window.registerCustomEditorProvider(
      'quantlens.inspector',
      {
        openCustomDocument: (uri) => ({ uri, dispose: () => undefined }),
        resolveCustomEditor: ({ uri }, panel) =>
          panels.host(panel, { page: { kind: 'inspector', path: uri.fsPath, ...placeIn(uri) }, file: uri }),
      },
      KEEP_ALIVE,
    ),
    vscode.window.registerCustomEditorProvider(
      QUANTIZE_EDITOR,
      {
        resolveCustomTextEditor: (document, panel) =>
          panels.host(panel, { page: { kind: 'quantize', path: '' }, file: document.uri, recipe: document }),
      },
      KEEP_ALIVE,
    ),
    vscode.window.registerCustomEditorProvider(
      'quantlens.results',
      {
        openCustomDocument: (uri) => ({ uri, dispose: () => undefined }),
        resolveCustomEditor: ({ uri }, panel) =>
          panels.host(panel, { page: { kind: 'compare', path: '', results: uri.fsPath }, file: uri }),
      },
      KEEP_ALIVE,
    ),
  ];
}

export function activate(context: vscode.ExtensionContext): void {
  const jobs = new JobList();
  const engine = new EditorEngine(context.asAbsolutePath('dist/engine.js'), readSettings(), jobs);
  const panels = new Panels(context.extensionUri, (contents, watch) =>
    pageHandlers(workbench, contents, watch),
  );
  const workbench: Workbench = {
    engine,
    panels,
    findings: new Diagnostics(),
    runs: new RecipeRuns(engine, context.workspaceState),
  };
  const checkpoints = new CheckpointList(engine);
  context.subscriptions.push(
    ...commands(workbench, checkpoints, jobs),
    ...editors(workbench),
    vscode.window.registerTreeDataProvider('quantlens.checkpoints', checkpoints),
    vscode.window.registerTreeDataProvider('quantlens.jobs', jobs),
    vscode.workspace.onDidChangeConfiguration(
      (change) => change.affectsConfiguration(SECTION) && engine.configure(readSettings()),
    ),
    trackModels(() => checkpoints.refresh()),
    workbench.findings,
    log,
    { dispose: () => engine[Symbol.dispose]() },
  );
}
