/** The pages, each in a webview. */

import { randomBytes } from 'node:crypto';

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { type Page, type PageApi, type PageState, unwrapNonFinite, wrapNonFinite } from '../protocol/page';
import { type Request, Responder } from '../protocol/rpc';
import { nameCandidate } from '../protocol/wording';
import { FileWatch } from './file-watch';
import type { PageHandlers } from './page-calls';
import { recipeHandlers } from './recipe-editor';
import { Training } from './training';

export const PAGE_VIEW = 'quantlens.page';

interface Opening {
  column?: vscode.ViewColumn;
  fresh?: boolean;
  training?: Training;
}

export class Panels implements vscode.WebviewPanelSerializer<PageState | undefined> {
  private readonly pages = new Map<vscode.WebviewPanel, Page>();

  constructor(
    private readonly extension: vscode.Uri,
    private readonly engine: Engine,
    private readonly handlersFor: (page: Page, watch: FileWatch) => PageHandlers,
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
    const name = nameCandidate(page);
    const title = {
      inspector: name,
      compare: `Compare ${name}`,
      saliency: `Saliency of ${name}`,
      allocation: name,
      explorer: 'Format Explorer',
      training: `Training ${name}`,
    }[page.kind];
    const panel = vscode.window.createWebviewPanel(PAGE_VIEW, title, column, {
      retainContextWhenHidden: true,
    });
    this.host(panel, page, undefined, training);
  }

  /** After a reload of the window. A job does not outlive that, and nor does its curve. */
  deserializeWebviewPanel(panel: vscode.WebviewPanel, state?: PageState): Promise<void> {
    if (state && state.page.kind !== 'training') this.host(panel, state.page);
    else panel.dispose();
    return Promise.resolve();
  }

  /** The page loads again when a file that it has read changes. */
  host(
    panel: vscode.WebviewPanel,
    page: Page,
    recipe?: vscode.TextDocument,
    training = new Training(),
  ): void {
    const [{ webview }, dist] = [panel, vscode.Uri.joinPath(this.extension, 'dist')];
    let responder: Responder<PageApi> | undefined;
    const load = (): void => {
      void responder?.cancelAll();
      const handlers = {
        ...this.handlersFor(page, watch),
        ...recipeHandlers(this.engine, recipe),
        ...training.handlers,
      };
      const own: Responder<PageApi> = new Responder<PageApi>(handlers, (reply) => {
        if (responder === own) void webview.postMessage(wrapNonFinite(reply));
      });
      responder = own;
      webview.html = shell(webview, dist);
    };
    const watch = new FileWatch(load);
    this.pages.set(panel, page);
    if (panel.viewType === PAGE_VIEW)
      panel.iconPath = vscode.Uri.joinPath(this.extension, 'media', 'icon.png');
    webview.options = { enableScripts: true, localResourceRoots: [dist] };
    webview.onDidReceiveMessage((request) => responder?.receive(unwrapNonFinite(request) as Request));
    panel.onDidDispose(() => {
      this.pages.delete(panel);
      watch.dispose();
      void responder?.cancelAll();
      responder = undefined;
    });
    load();
  }
}

/** The page holds no data, so nothing from a file can become markup. */
function shell(webview: vscode.Webview, dist: vscode.Uri): string {
  const nonce = randomBytes(16).toString('hex');
  const url = (file: string): string => webview.asWebviewUri(vscode.Uri.joinPath(dist, file)).toString();
  const policy = `default-src 'none'; script-src 'nonce-${nonce}'; style-src ${webview.cspSource}; font-src ${webview.cspSource}; base-uri 'none'; form-action 'none'`;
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
