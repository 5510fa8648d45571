/** The format explorer, in the installed .vsix. */

import { poll, test, useWorkspace } from '../../support/shared-editor.mjs';

useWorkspace();

test('the explorer draws any format, and says what is wrong with a mistyped one', async ({ editor }) => {
  await editor.command('Quantlens: Explore Formats');
  const view = await editor.view('ql-explorer .histogram');
  for (const format of ['laplace3', 'studnet4']) {
    await view.getByPlaceholder('laplace3').last().fill(format);
    await editor.page.keyboard.press('Enter');
  }
  await poll(() => view.locator('.histogram').count()).toBe(5);
  await poll(() => view.getByRole('alert').textContent()).toMatch(/Did you mean "student4"/);
});
