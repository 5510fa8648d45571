/** Real VS Code, served on the loopback address and driven in a browser as a user would drive it. */

import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { format } from 'node:util';

import axe from 'axe-core';
import { chromium } from 'playwright-core';

import { packageExtension } from '../../scripts/build.mjs';
import { EDITOR_FOLDER, findBrowser } from '../../scripts/system.mjs';
import { put, root } from './files.mjs';

const SETTINGS = {
  'workbench.startupEditor': 'none',
  'workbench.tips.enabled': false,
  'workbench.enableExperiments': false,
  'telemetry.telemetryLevel': 'off',
  'extensions.autoCheckUpdates': false,
  'extensions.autoUpdate': false,
  'explorer.compactFolders': false,
  // A hover would cover the next row, and a page that finishes loading would close an open list.
  'workbench.hover.delay': 3_600_000,
  'workbench.quickOpen.closeOnFocusLost': false,
  'git.enabled': false,
  'chat.commandCenter.enabled': false,
};

const OFFLINE = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
];

export class Editor {
  /** Breaches of a page's content security policy, and its uncaught errors. */
  complaints = [];

  /** A fresh profile with the .vsix installed. `fill` is given the workspace before the editor starts. */
  static async start({
    fill,
    theme = 'Default Dark Modern',
    viewport = { width: 1400, height: 860 },
    scale = 1,
    install = true,
    isTrusted = true,
    settings = {},
    env = {},
  }) {
    const editor = new Editor();
    const home = (editor.home = mkdtempSync(path.join(os.tmpdir(), 'quantlens-editor-')));
    mkdirSync((editor.workspace = path.join(home, 'models')));
    await fill(editor.workspace);
    put(path.join(home, 'user/User/settings.json'), {
      ...SETTINGS,
      'workbench.colorTheme': theme,
      ...settings,
    });

    const config = put(path.join(home, 'config.yaml'), 'auth: none\n');
    const entry = path.join(EDITOR_FOLDER, 'node_modules/code-server/out/node/entry.js');
    const args = [
      entry,
      '--config',
      config,
      '--user-data-dir',
      path.join(home, 'user'),
      '--extensions-dir',
      path.join(home, 'extensions'),
      '--disable-telemetry',
      '--disable-update-check',
    ];
    // The PATH has neither Node nor Rust, which the installed extension must not need.
    const options = {
      env: { PATH: path.join(home, 'no-programs'), HOME: home, EXTENSIONS_GALLERY: '{}', ...env },
    };
    if (install)
      execFileSync(
        process.execPath,
        [...args, '--install-extension', (process.env.QUANTLENS_VSIX ??= packageExtension())],
        options,
      );

    const serve = [
      '--bind-addr',
      '127.0.0.1:0',
      ...(isTrusted ? ['--disable-workspace-trust'] : []),
      '--disable-getting-started-override',
      '--disable-proxy',
    ];
    editor.server = spawn(process.execPath, [...args, ...serve], {
      ...options,
      detached: true,
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    editor.url = await new Promise((resolve, reject) => {
      editor.server.stdout.on(
        'data',
        (text) => /listening on http/.test(text) && resolve(/listening on (http\S+)/.exec(text)[1]),
      );
      editor.server.once('exit', (code) => reject(new Error(`The editor exited with ${code}.`)));
    });

    editor.browser = await chromium.launch({ executablePath: findBrowser(), args: OFFLINE });
    const page = (editor.page = await editor.browser.newPage({
      viewport,
      deviceScaleFactor: scale,
      permissions: ['clipboard-read', 'clipboard-write'],
    }));
    page.setDefaultTimeout(60_000);
    page.on(
      'console',
      (message) =>
        /Content Security Policy/.test(message.text()) &&
        /webview\.js/.test(message.location().url) &&
        editor.complaints.push(message.text()),
    );
    page.on('pageerror', (error) => /webview\.js/.test(error.stack) && editor.complaints.push(error.stack));
    if (install) await editor.open();
    return editor;
  }

  async open(query = '') {
    await this.page.goto(`${this.url}?folder=${encodeURIComponent(this.workspace)}${query}`);
  }

  /** Runs a module in the extension host, as desktop VS Code does for `extensionTestsPath`. */
  async runInHost(module) {
    const remote = (file) => `vscode-remote://${new URL(this.url).host}${file}`;
    const payload = JSON.stringify([
      ['extensionDevelopmentPath', remote(root)],
      ['extensionTestsPath', remote(module)],
    ]);
    const lines = [];
    let exit;
    const exited = new Promise((resolve) => (exit = resolve));
    await this.page.exposeFunction('codeAutomationLog', (_, args) => lines.push(format(...args)));
    await this.page.exposeFunction('codeAutomationExit', exit);
    await this.open(`&payload=${encodeURIComponent(payload)}`);
    return { code: await exited, log: lines.join('\n') };
  }

  async stop() {
    await this.browser?.close();
    if (this.server.exitCode === null) {
      process.kill(-this.server.pid, 'SIGKILL');
      await once(this.server, 'exit');
    }
    rmSync(this.home, { recursive: true, force: true, maxRetries: 5 });
  }

  file(name) {
    return this.page.locator('.explorer-folders-view').getByRole('treeitem', { name, exact: true });
  }

  async rightClick(name, command) {
    const item = this.page.locator('.monaco-menu').getByRole('menuitem', { name: command });
    const clicked = this.file(name).and(this.page.locator('.focused'));
    // An open menu does not refresh, an extension's items may arrive after the tree, and a new file moves the rows.
    for (let attempt = 0; ; attempt++) {
      await this.file(name).click({ button: 'right' });
      const missing = await item
        .waitFor({ timeout: 1500 })
        .then(() => clicked.waitFor({ timeout: 1500 }))
        .catch((error) => error);
      if (!missing) break;
      if (attempt > 30) throw missing;
      await this.page.keyboard.press('Escape');
    }
    // A menu ignores clicks for its first 100 ms.
    await item.click({ delay: 200 });
  }

  option(text) {
    return this.page.locator('.quick-input-list .monaco-list-row').filter({ hasText: text }).first();
  }

  async pick(...texts) {
    for (const text of texts) await this.option(text).click();
  }

  async command(title) {
    await this.page.locator('.statusbar').click({ position: { x: 600, y: 8 } });
    await this.page.keyboard.press('F1');
    await this.page.locator('.quick-input-box input').fill(`>${title}`);
    await this.pick(title);
  }

  /** A notice that stays would cover the buttons under it. */
  async clear() {
    await this.command('View: Close All Editor Groups');
    await this.command('Notifications: Clear All Notifications');
  }

  async useTheme(name) {
    await this.command('Preferences: Color Theme');
    await this.option('Dark Modern').waitFor();
    await this.page.locator('.quick-input-box input').fill(name);
    await this.pick(name);
  }

  /** Answers a save dialog, and gives the file once it is written. */
  async saveAs(name) {
    const [file, input] = [path.join(this.workspace, name), this.page.locator('.quick-input-box input')];
    await this.page.locator('.quick-input-title', { hasText: /Export as|Save as/ }).waitFor();
    await this.option('..').waitFor();
    await input.fill(file);
    await input.press('Enter');
    await this.notice(`Saved ${name}`).waitFor();
    return readFileSync(file);
  }

  notice(text) {
    return this.page.locator('.notification-toast').filter({ hasText: text });
  }

  /** The frame of the open page that has this element. */
  async view(selector) {
    for (const deadline = Date.now() + 60_000; Date.now() < deadline; await this.page.waitForTimeout(25)) {
      for (const frame of this.page.frames())
        if (
          await frame
            .locator(selector)
            .count()
            .catch(() => 0)
        )
          return frame;
    }
    throw new Error(`No page shows ${selector}.`);
  }
}

/** What a canvas holds: its size, and its pixels as "r,g,b,a". */
export async function pixels(canvas) {
  const { width, height, data } = await canvas.evaluate((element) => {
    const { width, height, data } = element
      .getContext('2d')
      .getImageData(0, 0, element.width, element.height);
    return { width, height, data: btoa(Array.from(data, (byte) => String.fromCharCode(byte)).join('')) };
  });
  const bytes = Buffer.from(data, 'base64');
  const all = Array.from({ length: width * height }, (_, index) =>
    bytes.subarray(4 * index, 4 * index + 4).join(),
  );
  return { width, height, all, at: (x, y) => all[Math.floor(y * height) * width + Math.floor(x * width)] };
}

/** What axe finds wrong with a page, and anything that makes it scroll sideways. */
export async function faultsOf(view) {
  await view.evaluate(axe.source);
  return view.evaluate(async () => {
    // Thousands of tokens would take minutes; each is black or white, whichever stands out more.
    const { violations } = await window.axe.run({ exclude: ['.tokens p'] }, { resultTypes: ['violations'] });
    const { scrollWidth, clientWidth } = document.documentElement;
    return [
      ...violations.flatMap(({ id, nodes }) =>
        nodes.slice(0, 3).map(({ target, any }) => `${id}: ${target} ${any[0]?.message}`),
      ),
      ...(scrollWidth > clientWidth ? [`it is ${scrollWidth} pixels wide in a pane of ${clientWidth}`] : []),
    ];
  });
}
