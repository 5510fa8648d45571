/** The pages: webviews, and the calls they may make. */

import { randomBytes } from 'node:crypto';
import path from 'node:path';

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import type { Inspection, Problem } from '../protocol/inspection';
import { type Page, type PageApi, wrapNonFinite } from '../protocol/page';
import type { RecipeRequest } from '../protocol/recipe';
import { type Handlers, type Request, Responder } from '../protocol/rpc';
import { reportingFailures } from './notices';
import { chooseText } from './pickers';
import { recipeHandlers, type RecipeHandlers } from './recipe-editor';
import { chooseCandidate } from './recipe-picker';
import { Training, type TrainingHandlers } from './training';

/** What a page may set going beyond itself. */
export interface Actions {
  quantize(model: string, recipe: RecipeRequest): Promise<void>;
  download(model: string): Promise<void>;
  publish(model: Inspection, problems: Problem[]): void;
}

interface Opening {
  column?: vscode.ViewColumn;
  fresh?: boolean;
  training?: Training;
}

export class Panels {
  private readonly pages = new Map<vscode.WebviewPanel, Page>();

  constructor(
    private readonly extension: vscode.Uri,
    private readonly engine: Engine,
    private readonly actions: Actions,
  ) {}

  get activeModel(): string | undefined {
    return [...this.pages].find(([panel]) => panel.active)?.[1].path || undefined;
  }

  /** A page that is open already comes to the front, unless `fresh` asks to read its files again. */
  open(page: Page, { column = vscode.ViewColumn.Active, fresh = false, training }: Opening = {}): void {
    const [existing] =
      [...this.pages].find(([, open]) => JSON.stringify(open) === JSON.stringify(page)) ?? [];
    if (existing && !fresh) return existing.reveal();
    existing?.dispose();
    const name = path.basename(page.path);
    const title = {
      inspector: name,
      compare: `Compare ${name}`,
      saliency: `Saliency of ${name}`,
      allocation: name,
      explorer: 'Format Explorer',
      training: `Training ${name}`,
    }[page.kind];
    const panel = vscode.window.createWebviewPanel(`quantlens.${page.kind}Panel`, title, column, {
      retainContextWhenHidden: true,
    });
    panel.iconPath = vscode.Uri.joinPath(this.extension, 'media', 'icon.png');
    this.host(panel, page, undefined, training);
  }

  host(
    panel: vscode.WebviewPanel,
    page: Page,
    recipe?: vscode.TextDocument,
    training = new Training(),
  ): void {
    const { webview } = panel;
    const dist = vscode.Uri.joinPath(this.extension, 'dist');
    const responder = new Responder<PageApi>(
      { ...this.handlers(page), ...recipeHandlers(this.engine, recipe), ...training.handlers },
      (reply) => {
        if (this.pages.has(panel)) void webview.postMessage(wrapNonFinite(reply));
      },
    );
    this.pages.set(panel, page);
    webview.options = { enableScripts: true, localResourceRoots: [dist] };
    webview.onDidReceiveMessage((request: Request) => responder.receive(request));
    webview.html = shell(webview, dist);
    panel.onDidDispose(() => {
      this.pages.delete(panel);
      void responder.cancelAll();
    });
  }

  private handlers(page: Page): Omit<Handlers<PageApi>, keyof (RecipeHandlers & TrainingHandlers)> {
    const { engine, actions } = this;
    return {
      page: () => Promise.resolve(page),
      inspect: (input, { signal }) => engine.ask('inspect', input, signal),
      choices: (input, { signal }) => engine.ask('choices', input, signal),
      tile: (input, { signal }) => engine.ask('tile', input, signal),
      detail: (input, { signal }) => engine.ask('detail', input, signal),
      probe: (input, { signal }) => engine.ask('probe', input, signal),
      list: (input, { signal }) => engine.ask('list', input, signal),
      input: (input, { signal }) => engine.ask('input', input, signal),
      saliency: (input, call) => engine.run('saliency', { ...input, out: undefined }, call),
      allocate: (input, { signal }) => engine.ask('allocate', input, signal),
      results: (input, { signal }) => engine.ask('results', input, signal),
      frontier: (input, { signal }) => engine.ask('frontier', input, signal),
      explore: (input, { signal }) => engine.ask('explore', input, signal),
      score: (input, call) => engine.run('score', input, call),
      blame: (input, call) => engine.run('blame', input, call),
      items: (input, { signal }) => engine.ask('items', input, signal),
      async survey(input, call) {
        const survey = await engine.run('survey', input, call);
        actions.publish(await engine.ask('inspect', input), survey.problems);
        return survey;
      },
      compare: (input, call) => engine.run('compare', input, call),
      startQuantize: ({ path = page.path, ...recipe }) =>
        reportingFailures(() => actions.quantize(path, recipe)),
      startDownload: () => reportingFailures(() => actions.download(page.path)),
      open: (other) => Promise.resolve(this.open(other)),
      pickText: chooseText,
      pickCandidate: ({ source, path }) => chooseCandidate(engine, path, source),
    };
  }
}

/** The page holds no data, so nothing from a file can become markup. */
function shell(webview: vscode.Webview, dist: vscode.Uri): string {
  const nonce = randomBytes(16).toString('hex');
  const url = (file: string): string => webview.asWebviewUri(vscode.Uri.joinPath(dist, file)).toString();
  const policy = `default-src 'none'; script-src 'nonce-${nonce}'; style-src ${webview.cspSource}; font-src ${webview.cspSource}`;
  return `<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8">
        <meta http-equiv="Content-Security-Policy" content="${policy}">
        <title>Quantlens</title>
        <link rel="stylesheet" href="${url('codicon.css')}" id="vscode-codicon-stylesheet">
        <link rel="stylesheet" href="${url('webview.css')}">
      </head>
      <body><script nonce="${nonce}" src="${url('webview.js')}"></script></body>
    </html>`;
}
