#!/usr/bin/env node
// The command runs from the bundle that Node's entry points are in, so a relay's config file that imports PlaitDB gets the
// same classes. The build makes that file from run.ts.
const { run }: typeof import('./run.js') = await import(new URL('../node/command.js', import.meta.url).href)
await run()

export {}
