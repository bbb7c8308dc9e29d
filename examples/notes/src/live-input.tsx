import { type ComponentProps, useState } from 'react'
import { report } from './notice'

type Props = ComponentProps<'input'> & { value: string; save(value: string): Promise<unknown> }

/** Saves each keystroke. A write takes a moment to show, so until then it shows what was typed. */
export function LiveInput({ value, save, ...props }: Props) {
  const [draft, setDraft] = useState<string>()
  const change = (typed: string) => {
    setDraft(typed)
    save(typed).then(() => setDraft((latest) => (latest === typed ? undefined : latest)), report)
  }
  return <input {...props} value={draft ?? value} onChange={({ target }) => change(target.value)} />
}
