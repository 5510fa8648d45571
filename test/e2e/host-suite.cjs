/** Runs inside the extension host, of the served editor or of desktop VS Code. */

const assert = require('node:assert');
const { setTimeout } = require('node:timers/promises');

const { Mocha, Test } = require('mocha');
const vscode = require('vscode');

const inWorkspace = (...parts) => vscode.Uri.joinPath(vscode.workspace.workspaceFolders[0].uri, ...parts);
const tabs = () => vscode.window.tabGroups.all.flatMap((group) => group.tabs);

async function tabWhere(test) {
  while (!tabs().some(test)) await setTimeout(50);
  return tabs().filter(test);
}

const TESTS = {
  async 'every contributed command is registered'() {
    const extension = vscode.extensions.getExtension('quantlens.quantlens');
    await extension.activate();
    const registered = await vscode.commands.getCommands();
    for (const { command } of extension.packageJSON.contributes.commands)
      assert.ok(registered.includes(command), command);
  },

  async 'a checkpoint opens in the inspector'() {
    await vscode.commands.executeCommand('vscode.open', inWorkspace('sample', 'model.safetensors'));
    const [tab] = await tabWhere(({ label }) => label === 'model.safetensors');
    assert.equal(tab.input.viewType, 'quantlens.inspector');
  },

  async 'a page that is open is not opened twice'() {
    for (let i = 0; i < 2; i++)
      await vscode.commands.executeCommand('quantlens.compare', inWorkspace('sample'));
    await vscode.commands.executeCommand('quantlens.inspect', inWorkspace('sample'));
    await tabWhere(({ label }) => label === 'sample');
    assert.equal((await tabWhere(({ label }) => label === 'Compare sample')).length, 1);
  },
};

exports.run = async () => {
  const mocha = new Mocha({ timeout: 60_000, color: false });
  for (const [title, test] of Object.entries(TESTS)) mocha.suite.addTest(new Test(title, test));
  const failures = await new Promise((resolve) => mocha.run(resolve));
  if (failures > 0) throw new Error(`${failures} failed in the extension host.`);
};
