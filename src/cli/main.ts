#!/usr/bin/env node
// Finding and linking 250 modules takes most of a short command's time, so the build also bundles them. A relay runs
// from the modules themselves, since its config file may import PlaitDB, and must get the same classes.
const path = process.argv.includes('relay') ? './run.js' : '../command/run.js'

const { run }: typeof import('./run.js') = await import(new URL(path, import.meta.url).href)
await run()

export {}
