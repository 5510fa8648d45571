/** Lists a GGUF's metadata with some edits, checks them, and writes them to a new file if one is named. */

import { sumBytes } from '../../checkpoint/checkpoint';
import { badInput } from '../../protocol/errors';
import {
  type ChatPreview,
  isTemplateKey,
  type MetadataProblem,
  type MetadataReport,
  type MetadataRequest,
  TEMPLATE_KEY,
} from '../../protocol/metadata';
import type { JobCall } from '../progress';
import { consequencesOf } from './consequences';
import { readConversation } from './conversations';
import { applyEdits, type Edited } from './edits';
import { listValues } from './listing';
import { tryTemplate } from './preview';
import { openSource } from './source';
import { writeEdited } from './write';

export async function editMetadata(request: MetadataRequest, call: JobCall): Promise<MetadataReport> {
  const source = await openSource(request.path);
  const original = source.files[0].values;
  const edited = applyEdits(original, request);
  const templates = await tryTemplates(edited, request);
  const report: MetadataReport = {
    name: source.name,
    path: source.path,
    files: source.files.map(({ path }) => path),
    bytes: sumBytes(source.files),
    tensors: source.files.reduce((sum, { frame }) => sum + frame.tensorCount, 0),
    metadata: listValues(edited.values),
    changes: edited.changes,
    previews: request.preview && templates.previews,
    problems: [
      ...source.problems,
      ...edited.problems,
      ...consequencesOf(edited.changes, original, edited.values),
      ...templates.problems,
    ],
  };
  const { out, force } = request;
  if (out === undefined) return report;

  const errors = report.problems.filter(({ severity }) => severity === 'error').map(({ message }) => message);
  if (errors.length > 0)
    throw badInput([`${source.path} was not edited, and nothing was written.`, ...errors].join('\n'));
  const { written, problems } = await writeEdited(source, edited.values, { out, force }, call);
  return { ...report, written, problems: [...report.problems, ...problems] };
}

/** A changed template is always tried. One that was broken already does not stand in the way of other edits. */
async function tryTemplates(
  { values, changes }: Edited,
  { preview: choice, allowUnrendered }: MetadataRequest,
): Promise<{ previews: ChatPreview[]; problems: MetadataProblem[] }> {
  const conversation = choice && (await readConversation(choice));
  const previews: ChatPreview[] = [];
  const problems: MetadataProblem[] = [];
  const keys = [...values.keys()].filter(isTemplateKey);
  for (const key of keys) {
    const isChanged = changes.some((change) => change.key === key);
    if (!isChanged && !choice) continue;
    const trial = tryTemplate(values, key, conversation);
    if (trial.preview) previews.push(trial.preview);
    const mustRender = isChanged && !allowUnrendered;
    problems.push(
      ...trial.problems.map((problem) =>
        mustRender ? problem : { ...problem, severity: 'warning' as const },
      ),
    );
  }
  if (choice && keys.length === 0)
    problems.push({
      severity: 'warning',
      key: TEMPLATE_KEY,
      message: 'There is no chat template to preview.',
    });
  return { previews, problems };
}
