/** The pages, each in a webview. */

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { type Page, type PageApi, type PageState, unwrapNonFinite, wrapNonFinite } from '../protocol/page';
import { type Request, Responder } from '../protocol/rpc';
import { nameCandidate } from '../protocol/wording';
import { FileWatch } from './file-watch';
import { reportingFailures } from './notices';
import type { PageHandlers } from './page-calls';
import { recipeHandlers } from './recipe-editor';
import { shell, UNLOADED } from './shell';
import { Training } from './training';

export const PAGE_VIEW = 'quantlens.page';

const MOST_FAILED_LOADS = 5;
/** A page that is hidden at once never starts. */
const LONGEST_START_MS = 5000;

interface Opening {
  column?: vscode.ViewColumn;
  fresh?: boolean;
  training?: Training;
}

export class Panels implements vscode.WebviewPanelSerializer<PageState | undefined> {
  private readonly pages = new Map<vscode.WebviewPanel, Page>();
  private started = Promise.resolve();

  constructor(
    private readonly extension: vscode.Uri,
    private readonly engine: Engine,
    private readonly handlersFor: (page: Page, watch: FileWatch) => PageHandlers,
  ) {}

  get activeModel(): string | undefined {
    return [...this.pages].find(([panel]) => panel.active)?.[1].path || undefined;
  }

  /** In turn: each webview registers the editor's service worker anew, which leaves one that is still starting blank. */
  open(page: Page, opening: Opening = {}): Promise<void> {
    return (this.started = this.started.then(() => reportingFailures(() => this.show(page, opening))));
  }

  /** A page that is open already comes to the front, unless `fresh` asks to read its files again. */
  private async show(
    page: Page,
    { column = vscode.ViewColumn.Active, fresh = false, training }: Opening,
  ): Promise<void> {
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
      metadata: `Metadata of ${name}`,
      explorer: 'Format Explorer',
      training: `Training ${name}`,
    }[page.kind];
    const panel = vscode.window.createWebviewPanel(PAGE_VIEW, title, column, {
      retainContextWhenHidden: true,
    });
    this.host(panel, page, undefined, training);
    await new Promise((resolve) => {
      panel.webview.onDidReceiveMessage(resolve);
      panel.onDidDispose(resolve);
      setTimeout(resolve, LONGEST_START_MS);
    });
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
    let failedLoads = 0;
    webview.onDidReceiveMessage((message) => {
      if (message !== UNLOADED) responder?.receive(unwrapNonFinite(message) as Request);
      else if (++failedLoads < MOST_FAILED_LOADS) load();
      else
        void vscode.window.showErrorMessage(
          'Quantlens could not load its page. Reload the window; if that does not help, install the extension again.',
        );
    });
    panel.onDidDispose(() => {
      this.pages.delete(panel);
      watch.dispose();
      void responder?.cancelAll();
      responder = undefined;
    });
    load();
  }
}
