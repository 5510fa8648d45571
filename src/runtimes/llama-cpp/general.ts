/** The `general.*` metadata: what a model is called, and where it comes from. */

import type { Metadata } from '../../checkpoint/containers/gguf/values';
import type { Model } from '../../loading/model';
import type { Problem } from '../../protocol/inspection';

export function describeGeneral(model: Model): Promise<{ metadata: Metadata; problems: Problem[] }> {
  return Promise.resolve({ metadata: { 'general.type': 'model', 'general.name': model.name }, problems: [] });
}
