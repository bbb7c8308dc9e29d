// A member that a class gains can clash with one that an app's subclass has had all along.
//
// The compiler compares a subclass with its base while `this` is still generic. To assign to a generic indexed access, it
// takes the type of the setter, and to read from one, that of the getter.

interface Member<Type> {
  get value(): Type
  set value(given: unknown)
}

/** `Type` to all who use the member, though a subclass may declare it with another. `This` must be `this`. */
export type Replaceable<This, Type> = Member<Type>[This extends unknown ? 'value' : never]
