import { onTestFinished, vi } from 'vitest'

/** The warnings from now until the test ends. A name is warned of once in each test file, so tests use different ones. */
export function recordWarnings() {
  const warnings = []
  const spy = vi.spyOn(console, 'warn').mockImplementation((text) => warnings.push(text))
  onTestFinished(() => spy.mockRestore())
  return warnings
}
