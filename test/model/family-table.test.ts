/** docs/families.md has a table that is made here, from the plans for each family. `npx vitest run -u family-table` rewrites it. */

import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { format, resolveConfig } from 'prettier';
import { expect, test } from 'vitest';

import { architectureOf } from '../../src/loading/model';
import { openModel } from '../../src/loading/open';
import { branchesOf } from '../../src/model/architecture';
import { FAMILIES } from '../../src/model/families';
import { mlxFamilyOf } from '../../src/runtimes/mlx/families';
import { fixture, root } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';

const PAGE = path.join(root, 'docs/families.md');
const TABLE = /(?<=<!-- The table is made by .* -->\n\n)(\|.*\n)*/;
const FOLDERS = ['models', 'families'].flatMap((kind) =>
  readdirSync(fixture(kind)).map((name) => fixture(kind, name)),
);

const familyOf = ({ modelType }) => FAMILIES.find(({ modelTypes }) => modelTypes.includes(modelType));

function verdictOf(runtime, { layout, runtimes }) {
  if (layout !== 'compressed-tensors') return 'No: its layers have no `Linear`';
  const [, clause] = new RegExp(`not ${runtime}, which ([^;]*)`).exec(runtimes) ?? [];
  return clause ? `No: it ${clause}` : runtime === 'vLLM' ? 'Expected' : 'Yes';
}

async function rowOf(model) {
  const plan = await engine().plan({ path: model.path, out: path.join(scratch(), 'out'), format: 'int8' });
  const titles = [...new Set(branchesOf(architectureOf(model)).map(({ mixer }) => mixer.title))];
  return [
    familyOf(model)
      .modelTypes.map((type) => `\`${type}\``)
      .join(', '),
    titles.join(', '),
    model.ggufName ? `\`${model.ggufName}\`` : 'No',
    verdictOf('transformers', plan),
    verdictOf('vLLM', plan),
    mlxFamilyOf(model) ? 'Yes' : 'No',
  ];
}

test('the table of families is that of the code', async () => {
  const models = await Promise.all(FOLDERS.map((folder) => openModel(folder)));
  const rows = [];
  for (const family of FAMILIES) {
    const own = models.filter((model) => familyOf(model) === family);
    expect(own.length, `fixtures of ${family.modelTypes[0]}`).toBeGreaterThan(0);
    for (const model of own) rows.push(await rowOf(model));
  }
  const header = ['`model_type`', 'Mixers', 'llama.cpp', 'transformers', 'vLLM', 'MLX'];
  const lines = [header, header.map(() => '-'), ...rows].map((cells) => `| ${cells.join(' | ')} |\n`);
  const page = readFileSync(PAGE, 'utf8').replace(TABLE, () => [...new Set(lines)].join(''));
  await expect(await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE })).toMatchFileSnapshot(
    PAGE,
  );
});
