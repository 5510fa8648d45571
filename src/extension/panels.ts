/** The pages, each in a webview. */

import * as vscode from 'vscode';

import {
  type Choices,
  type Page,
  type PageApi,
  type PageState,
  unwrapNonFinite,
  wrapNonFinite,
} from '../protocol/page';
import { type Handlers, type Request, Responder } from '../protocol/rpc';
import { nameCandidate } from '../protocol/wording';
import { reopenEditor, whenBlank } from './blank-panels';
import { FileWatch } from './file-watch';
import { log } from './log';
import { reportingFailures } from './notices';
import { shell, STARTED, UNLOADED } from './shell';
import type { Training } from './training';

export const PAGE_VIEW = 'quantlens.page';

const MOST_FAILED_LOADS = 5;
const MOST_REPLACEMENTS = 3;
const LONGEST_START_MS = 20_000;

/** What a page works with, beside its model. */
export interface Contents {
  page: Page;
  /** For the editor of a file. */
  file?: vscode.Uri;
  recipe?: vscode.TextDocument;
  training?: Training;
  /** From before a reload of the window. */
  choices?: Choices;
}

interface Opening {
  column?: vscode.ViewColumn;
  fresh?: boolean;
  training?: Training;
}

const identityOf = ({ page, file }: Contents): string => JSON.stringify([page, file?.toString()]);

export class Panels implements vscode.WebviewPanelSerializer<PageState | undefined> {
  private readonly pages = new Map<vscode.WebviewPanel, Page>();
  /** How often in a row each page has been found blank. */
  private readonly blanks = new Map<string, number>();
  private readonly starts = new vscode.EventEmitter<void>();
  private turns = Promise.resolve();
  /** Settles once the newest panel has loaded its script. */
  private loaded: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly extension: vscode.Uri,
    private readonly handlersFor: (contents: Contents, watch: FileWatch) => Handlers<PageApi>,
  ) {}

  get activeModel(): string | undefined {
    return [...this.pages].find(([panel]) => panel.active)?.[1].path || undefined;
  }

  /** A page that is open already comes to the front, unless `fresh` asks to read its files again. */
  open(
    page: Page,
    { column = vscode.ViewColumn.Active, fresh = false, training }: Opening = {},
  ): Promise<void> {
    return this.inTurn(() => {
      const [existing] =
        [...this.pages].find(([, open]) => JSON.stringify(open) === JSON.stringify(page)) ?? [];
      if (existing && !fresh) return existing.reveal();
      existing?.dispose();
      this.create({ page, training }, column);
    });
  }

  /** After a reload of the window. A job does not outlive that, and nor does its curve. */
  deserializeWebviewPanel(panel: vscode.WebviewPanel, state?: PageState): Promise<void> {
    if (state && state.page.kind !== 'training')
      this.host(panel, { page: state.page, choices: state.choices });
    else panel.dispose();
    return Promise.resolve();
  }

  /** The page loads again when a file that it has read changes. */
  host(panel: vscode.WebviewPanel, contents: Contents): void {
    const { webview } = panel;
    const dist = vscode.Uri.joinPath(this.extension, 'dist');
    let responder: Responder<PageApi> | undefined;
    const load = (): void => {
      void responder?.cancelAll();
      const own: Responder<PageApi> = new Responder<PageApi>(this.handlersFor(contents, watch), (reply) => {
        if (responder === own) void webview.postMessage(wrapNonFinite(reply));
      });
      responder = own;
      webview.html = shell(webview, dist);
    };
    const watch = new FileWatch(load);
    this.pages.set(panel, contents.page);
    if (panel.viewType === PAGE_VIEW)
      panel.iconPath = vscode.Uri.joinPath(this.extension, 'media', 'icon.png');
    webview.options = { enableScripts: true, localResourceRoots: [dist] };
    let failedLoads = 0;
    webview.onDidReceiveMessage((message) => {
      if (message === STARTED) return;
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
    this.awaitStart(panel, contents);
    load();
  }

  /** One webview starts at a time, since a second would leave the first blank. */
  private inTurn(start: () => Promise<void> | void): Promise<void> {
    return (this.turns = this.turns.then(() =>
      reportingFailures(async () => {
        await start();
        await this.loaded;
      }),
    ));
  }

  private create(contents: Contents, viewColumn: vscode.ViewColumn, preserveFocus = false): void {
    const name = nameCandidate(contents.page);
    const title = {
      inspector: name,
      compare: `Compare ${name}`,
      saliency: `Saliency of ${name}`,
      quantize: `Quantize ${name}`,
      metadata: `Metadata of ${name}`,
      explorer: 'Format Explorer',
      training: `Training ${name}`,
    }[contents.page.kind];
    const options = { retainContextWhenHidden: true };
    this.host(
      vscode.window.createWebviewPanel(PAGE_VIEW, title, { viewColumn, preserveFocus }, options),
      contents,
    );
  }

  private awaitStart(panel: vscode.WebviewPanel, contents: Contents): void {
    const identity = identityOf(contents);
    const blanks = this.blanks.get(identity) ?? 0;
    if (blanks === MOST_REPLACEMENTS)
      return log.warn(`${panel.title} is left as it is. If it stays blank, reload the window.`);
    let hasStarted = false;
    this.loaded = new Promise((resolve) => {
      panel.webview.onDidReceiveMessage((message) => {
        hasStarted = true;
        if (message !== STARTED) return resolve(undefined);
        this.blanks.delete(identity);
        this.starts.fire();
      });
      panel.onDidDispose(resolve);
      // A page that is hidden at once never starts.
      panel.onDidChangeViewState(() => panel.visible || resolve(undefined));
      setTimeout(resolve, LONGEST_START_MS);
    });
    const replace = async (): Promise<void> => {
      if (hasStarted || !this.pages.has(panel)) return;
      log.info(`${panel.title} stayed blank, and is opened anew.`);
      this.blanks.set(identity, blanks + 1);
      if (contents.file) return reopenEditor(panel, contents.file);
      this.create(contents, panel.viewColumn ?? vscode.ViewColumn.Active, !panel.active);
      panel.dispose();
    };
    whenBlank(panel, 2 ** blanks, this.starts.event, () => void this.inTurn(replace));
  }
}
