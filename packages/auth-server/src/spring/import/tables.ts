import { FLAGS } from './barring.js';

const BARRING_FIELDS = Object.fromEntries(Object.entries(FLAGS).map(([field, { names }]) => [field, names]));

interface Layout {
  /** `a|b` is either. */
  required: readonly string[];
  /** Each field, with the column names that it goes by. The first name wins over the others. */
  fields: Record<string, string>;
}

export const LAYOUTS = {
  users: {
    required: ['username', 'password'],
    fields: {
      username: 'username login',
      password: 'password passwordhash passwd encryptedpassword',
      id: 'id userid',
      email: 'email emailaddress mail',
      firstName: 'firstname givenname',
      lastName: 'lastname familyname surname',
      authorities: 'authorities roles role authority',
      ...BARRING_FIELDS,
    },
  },
  authorities: {
    required: ['username|userId', 'authority'],
    fields: {
      username: 'username login',
      userId: 'userid usersid appuserid',
      authority: 'authority role rolename authorityname roles authorities',
      ...BARRING_FIELDS,
    },
  },
  roles: {
    required: ['id', 'name'],
    fields: {
      id: 'id roleid',
      name: 'rolename name authority role rolecode code rolekey key',
      description: 'description',
      ...BARRING_FIELDS,
    },
  },
  userRoles: {
    required: ['userId', 'roleId'],
    fields: { userId: 'userid usersid appuserid', roleId: 'roleid rolesid approleid', ...BARRING_FIELDS },
  },
  clients: {
    required: ['clientId', 'secret', 'grants'],
    fields: {
      clientId: 'clientid',
      secret: 'clientsecret',
      grants: 'authorizedgranttypes granttypes',
      resourceIds: 'resourceids',
      scope: 'scope scopes',
      redirectUris: 'webserverredirecturi redirecturis',
      authorities: 'authorities',
      accessValidity: 'accesstokenvalidity',
      refreshValidity: 'refreshtokenvalidity',
      additionalInformation: 'additionalinformation',
      autoApprove: 'autoapprove',
      ...BARRING_FIELDS,
    },
  },
} satisfies Record<string, Layout>;

export type TableName = keyof typeof LAYOUTS;
export const TABLE_NAMES = Object.keys(LAYOUTS) as TableName[];

/** A row has a user's attribute under this and its key. */
export const ATTRIBUTE_PREFIX = 'attributes.';

/** A user's row has this field if its table has both `id` and `user_id`. */
export const RIVAL_ID = 'rivalId';

/** `undefined`: the table has no such column. `null`: the cell is empty. */
export type Row = Record<string, string | null | undefined>;

/** Gets a row, with where it is, such as `users.csv:7`. */
export type TakeRow = (row: Row, where: string) => void;
export type TakeNote = (message: string) => void;
/** Calls `take` for each row, and `note` for what it leaves unread. */
export type Table = (take: TakeRow, note: TakeNote) => Promise<void>;
export type Tables = Partial<Record<TableName, Table>>;
