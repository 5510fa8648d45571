import * as vscode from 'vscode';

import { Engine } from '../engine/client';
import { check, Findings, placeIn } from './findings';
import { download, openHubModel } from './hub';
import { trackModelFolders } from './model-folders';
import { reportingFailures } from './notices';
import { Pairing } from './pairing';
import { Panels } from './panels';
import { chooseModel } from './pickers';
import { quantizeInteractively, runRecipe } from './quantize';
import { allocateBits, ALLOCATION_EDITOR } from './recipe-editor';
import { readSettings, SECTION } from './settings';
import type { Workbench } from './workbench';

const KEEP_ALIVE = { webviewOptions: { retainContextWhenHidden: true } };

export function activate(context: vscode.ExtensionContext): void {
  const engine = new Engine(context.asAbsolutePath('dist/engine.js'), readSettings());
  const findings = new Findings();
  const panels: Panels = new Panels(context.extensionUri, engine, {
    quantize: (path, recipe) => quantizeInteractively(workbench, path, recipe),
    download: (path) => download(workbench, path),
    publish: (model, problems) => findings.publish(model, problems),
  });
  const workbench: Workbench = { engine, panels, findings };
  const pairing = new Pairing(workbench);

  const command = (name: string, action: (uri?: vscode.Uri) => unknown): vscode.Disposable =>
    vscode.commands.registerCommand(`quantlens.${name}`, (uri?: vscode.Uri) =>
      reportingFailures(async () => await action(uri)),
    );
  const onModel = (name: string, action: (path: string) => unknown): vscode.Disposable =>
    command(name, async (uri) => {
      const path = uri?.fsPath ?? panels.activeModel ?? (await chooseModel('Choose a model'));
      if (path) await action(path);
    });

  context.subscriptions.push(
    onModel('inspect', (path) => panels.open({ kind: 'inspector', path })),
    onModel('compare', (path) => panels.open({ kind: 'compare', path })),
    onModel('saliency', (path) => panels.open({ kind: 'saliency', path })),
    onModel('quantize', (path) => quantizeInteractively(workbench, path)),
    onModel('check', (path) => check(workbench, path)),
    onModel('selectForCompare', (path) => pairing.select(path)),
    onModel('compareWithSelected', (path) => pairing.compareWith(path)),
    onModel('allocate', (path) => allocateBits(workbench, path)),
    command('explore', () => panels.open({ kind: 'explorer', path: '' })),
    command('openHubModel', () => openHubModel(workbench)),
    command('runRecipe', (uri) => runRecipe(workbench, uri)),
    vscode.window.registerCustomEditorProvider(
      'quantlens.inspector',
      {
        openCustomDocument: (uri) => ({ uri, dispose: () => undefined }),
        resolveCustomEditor: ({ uri }, panel) =>
          panels.host(panel, { kind: 'inspector', path: uri.fsPath, ...placeIn(uri) }),
      },
      KEEP_ALIVE,
    ),
    vscode.window.registerCustomEditorProvider(
      ALLOCATION_EDITOR,
      {
        resolveCustomTextEditor: (document, panel) =>
          panels.host(panel, { kind: 'allocation', path: '' }, document),
      },
      KEEP_ALIVE,
    ),
    vscode.window.registerCustomEditorProvider(
      'quantlens.results',
      {
        openCustomDocument: (uri) => ({ uri, dispose: () => undefined }),
        resolveCustomEditor: ({ uri }, panel) =>
          panels.host(panel, { kind: 'compare', path: '', results: uri.fsPath }),
      },
      KEEP_ALIVE,
    ),
    vscode.workspace.onDidChangeConfiguration(
      (change) => change.affectsConfiguration(SECTION) && engine.configure(readSettings()),
    ),
    trackModelFolders(),
    findings,
    { dispose: () => engine[Symbol.dispose]() },
  );
}
