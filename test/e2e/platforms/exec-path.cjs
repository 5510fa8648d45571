// Preloaded, so that `fork` starts the same emulator or loader that started this process.
process.execPath = process.env.QUANTLENS_NODE;
