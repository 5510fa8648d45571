/** What torch.compile, DistributedDataParallel and PEFT put into names, at any depth. */
const TRAINING_WRAPPERS =
  /^(module\.|base_model\.model\.|_orig_mod\.)+|(?<=\.)(_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module)\./g;

export const withoutWrappers = (name: string): string => name.replace(TRAINING_WRAPPERS, '');
